/** Mounts stores with the real command, and runs programs on them. Needs root and `.ci/setup-mount`. */
import { execFile, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { open } from 'bladefs';
import { onTestFinished } from 'vitest';

export const CHECKOUT = join(import.meta.dirname, '../..');
const MAIN = join(CHECKOUT, 'dist/cli/main.js');
const env = { ...process.env, LC_ALL: 'C', NODE_PATH: join(CHECKOUT, 'build/fuse/node_modules') };

/** Gives a program's output; rejects, with all that it printed, unless it succeeds. */
export async function run(program: string, args: string[], options = {}): Promise<string> {
  try {
    return (await promisify(execFile)(program, args, { env, cwd: '/', ...options })).stdout;
  } catch (error) {
    error.message += error.stdout;
    throw error;
  }
}

export const bladefs = (...args: string[]) => run(process.execPath, [MAIN, ...args]);

export function isMounted(folder: string): boolean {
  return readFileSync('/proc/self/mounts', 'utf8').includes(` ${folder.replaceAll(' ', '\\040')} fuse.bladefs `);
}

export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'bladefs-mount-'));
  chmodSync(folder, 0o755);
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A new closed store, and an empty folder to mount it on. */
export async function newStore(options = { partitions: 2 }, folderName = 'mnt') {
  const scratch = scratchFolder();
  const [dir, folder] = [join(scratch, 'store'), join(scratch, folderName)];
  await (await open(dir, options)).close();
  mkdirSync(folder);
  return { scratch, dir, folder };
}

export async function mount({ dir, folder }, ...flags: string[]) {
  const child = spawn(process.execPath, [MAIN, 'mount', dir, folder, ...flags], { env });
  const exited = once(child, 'exit').then(([code]) => code);
  let said = '';
  child.stderr.on('data', (text) => {
    said += text;
  });
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
    if (isMounted(folder)) spawnSync('fusermount', ['-uz', folder]);
  });
  await Promise.race([once(child.stdout, 'data'), exited]);
  if (!isMounted(folder)) throw new Error(`not mounted: ${said}`);
  return {
    exited,
    /** Gives the exit code. */
    stop(signal: NodeJS.Signals = 'SIGTERM') {
      child.kill(signal);
      return exited;
    },
  };
}

/** Opens the store as a library for one piece of work. */
export async function inStore(dir: string, work) {
  const store = await open(dir);
  try {
    return await work(store);
  } finally {
    await store.close();
  }
}

export const problemsOf = (dir: string) => inStore(dir, async (store) => (await store.check()).problems);
