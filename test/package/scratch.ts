/** Scratch projects outside the checkout, in which npm has no compiler. */
import { execFile, execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, inject } from 'vitest';

export const CHECKOUT = join(import.meta.dirname, '../..');
export const tarball: string = inject('tarball');
export const scratch = fs.mkdtempSync(join(tmpdir(), 'bladefs-package-'));
afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }), 240_000);

/** The only programs on the path. */
const PROGRAMS = ['node', 'npm', 'git', 'sh', 'env', 'sed', 'basename', 'uname', 'sync'];
const inherited = Object.entries(process.env).filter(
  ([name]) => !/^(NODE_PATH|NODE_ENV|npm_config_(local_)?prefix)$/.test(name),
);
export const env = { ...Object.fromEntries(inherited), PATH: join(scratch, 'bin') };

fs.mkdirSync(env.PATH);
for (const program of PROGRAMS) {
  const found = execFileSync('sh', ['-c', 'command -v "$0"', program], { encoding: 'utf8' }).trim();
  fs.symlinkSync(program === 'node' ? process.execPath : found, join(env.PATH, program));
}

export async function run(cwd: string, program: string, ...args: string[]): Promise<string> {
  try {
    return (await promisify(execFile)(program, args, { cwd, env })).stdout;
  } catch (error) {
    error.message += error.stdout;
    throw error;
  }
}

export const newStore = () => join(fs.mkdtempSync(join(scratch, 'store-')), 'data');

/** Makes a project of the programs in app/. */
export async function install(project: string, ...args: string[]): Promise<void> {
  fs.cpSync(join(import.meta.dirname, 'app'), project, { recursive: true });
  fs.writeFileSync(join(project, 'package.json'), '{ "private": true }');
  await run(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...args);
}

/** What run-job.mjs prints on this machine. */
export const JOB_DONE = `${process.platform} ${process.arch} ok\n`;

/** The flags that docs/platforms.md gives, for a store in `folder`. */
export function permissionFlags(major: number, project: string, folder: string): string[] {
  return [
    major === 20 ? '--experimental-permission' : '--permission',
    ...[project, folder].map((path) => `--allow-fs-read=${path}`),
    `--allow-fs-write=${folder}`,
    '--allow-worker',
    '--allow-addons',
  ];
}
