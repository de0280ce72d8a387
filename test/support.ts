/** Folders, stores and child processes that last for one test. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { open } from 'bladefs';
import { onTestFinished } from 'vitest';

export const LIBRARY_URL = new URL('../dist/joined/index.js', import.meta.url).href;
export const KIB = 2 ** 10;
export const MIB = 2 ** 20;

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'bladefs-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function smallPartitions(names, more = {}) {
  return names.map((name) => ({ name, cache: '8MiB', journalSize: '1MiB', ...more }));
}

export async function temporaryStore(options = { partitions: smallPartitions(['a']) }, folder = temporaryFolder()) {
  const store = await open(folder, options);
  onTestFinished(() => store.close());
  return { store, folder, fs: store.fs, fsp: store.fs.promises };
}

/** The code that a promise rejects with. */
export const codeOfRejection = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code,
  );

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** Runs module code in a process of its own, with `open`, `connect` and `folder` in scope. */
export function startScript(folder, source, { flags = [], wrapper = [] } = {}) {
  const prelude = `import { open, connect } from ${JSON.stringify(LIBRARY_URL)}; const folder = ${JSON.stringify(folder)};`;
  const [program, ...args] = [...wrapper, process.execPath, ...flags, '--input-type=module', '-e', prelude + source];
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'] });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (chunk) => {
      output[name] += chunk;
    });
  }
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }));
  return { child, output, ended };
}

/** What the script prints, as JSON. It must end well and by itself. */
export async function scriptResult(folder, source, options) {
  const { code, stdout, stderr } = await startScript(folder, source, options).ended;
  if (code !== 0 || stderr !== '') throw new Error(`the script ended with ${code}: ${stderr}`);
  return JSON.parse(stdout);
}
