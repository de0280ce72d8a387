/** Finds the packages that benchmarks can do without, and says how to install one that is missing. */

import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { coded } from '#dist/base/errors.js';
import { IS_CHECKOUT, PROJECT_ROOT } from './project.js';

export const SQL_ENGINE = '@journeyapps/wa-sqlite';

/** A checkout's own peers, then those beside the package, then those of the project that the user is in. */
const REQUIRES = [join(PROJECT_ROOT, 'bench/peers/'), `${resolve()}/`].map((folder) => createRequire(folder));

function find(specifier: string): string | undefined {
  for (const require of REQUIRES) {
    try {
      return require.resolve(specifier);
    } catch {
      // The next place may have it.
    }
  }
  return undefined;
}

export function isInstalled(name: string): boolean {
  return find(name) !== undefined;
}

export function installAdvice(name: string): string {
  const inCheckout = name === SQL_ENGINE ? 'npm ci' : 'npm ci --prefix bench/peers';
  return `it needs the package ${name}; install it with: ${IS_CHECKOUT ? inCheckout : `npm install ${name}`}`;
}

/** The path of an optional package's main module, or of a file in it. */
export function optionalPath(name: string, file?: string): string {
  const path = find(file === undefined ? name : `${name}/${file}`);
  if (path === undefined) throw coded('ENOTSUP', installAdvice(name));
  return path;
}

/** The caller declares the little of the package's type that it uses, so that the type check needs no install. */
export function loadPeer<Exports>(name: string): Exports {
  return REQUIRES[0](optionalPath(name));
}
