/** Installs the peers into bench/peers when a benchmark first needs them, and loads them from there. */

import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { coded } from '#dist/base/errors.js';
import { PROJECT_ROOT } from '../harness/project.js';

const DIRECTORY = join(PROJECT_ROOT, 'bench/peers');
const require = createRequire(join(DIRECTORY, 'package.json'));

export function installPeers(): void {
  // npm writes this file last, so an interrupted install is done again.
  if (existsSync(join(DIRECTORY, 'node_modules/.package-lock.json'))) return;
  console.error('Installing the peers into bench/peers. better-sqlite3 may compile for two minutes.');
  const { status } = spawnSync('npm', ['ci', '--prefix', DIRECTORY, '--no-audit', '--no-fund'], {
    stdio: ['ignore', 2, 2],
  });
  if (status !== 0) throw coded('EINVAL', 'the peers did not install; try "npm ci --prefix bench/peers"');
}

/** The caller declares the little of the package's type that it uses, so that the type check needs no install. */
export function loadPeer<Exports>(name: string): Exports {
  installPeers();
  return require(name);
}
