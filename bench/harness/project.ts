/** Where the checkout is, seen from the compiled benchmarks in build/bench. */

import { fileURLToPath } from 'node:url';

export const PROJECT_ROOT = fileURLToPath(new URL('../../../', import.meta.url));
