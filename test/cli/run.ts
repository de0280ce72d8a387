/** Runs the built command in a process of its own. */
import { spawn } from 'node:child_process';
import { join } from 'node:path';

export const MAIN = join(import.meta.dirname, '../../dist/cli/main.js');

export function run(program: string, args: string[], { input = '' as string | Buffer, ...options } = {}) {
  return new Promise<{ code: number | null; stdout: string; stderr: string; bytes: Buffer }>((resolve, reject) => {
    const child = spawn(program, args, options);
    const stdout = child.stdout.toArray();
    const stderr = child.stderr.toArray();
    child.stdin.on('error', () => {}).end(input);
    child.on('error', reject).on('close', async (code) => {
      const bytes = Buffer.concat(await stdout);
      resolve({ code, stdout: bytes.toString(), stderr: Buffer.concat(await stderr).toString(), bytes });
    });
  });
}

export function bladefs(args: string[], options = {}) {
  return run(process.execPath, [MAIN, ...args], options);
}
