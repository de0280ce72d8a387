/** Where the package is, seen from the compiled benchmarks in build/bench. */

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PROJECT_ROOT = fileURLToPath(new URL('../../../', import.meta.url));

/** False in an installed package, which has no sources. */
export const IS_CHECKOUT = existsSync(join(PROJECT_ROOT, 'bench'));
