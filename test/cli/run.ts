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

/** What a command prints, where it must end well and complain of nothing. */
export async function output(args: string[], options = {}) {
  const { code, stdout, stderr } = await bladefs(args, options);
  if (code !== 0 || stderr !== '') throw new Error(`bladefs ${args.join(' ')} ended with ${code}: ${stderr}`);
  return stdout;
}

export async function json(args: string[], options = {}) {
  return JSON.parse(await output([...args, '--json'], options));
}

const quoted = (word: string) => `'${word.replaceAll("'", `'\\''`)}'`;

export function commandLine(args: string[]) {
  return [process.execPath, MAIN, ...args].map(quoted).join(' ');
}

/** Runs the command on a pseudo-terminal, where both of its outputs come out as `stdout`. */
export function onTerminal(args: string[]) {
  const line = `stty cols 120 rows 40; ${commandLine(args)}`;
  return run('script', ['-qec', line, '/dev/null'], { env: { ...process.env, TERM: 'xterm', SHELL: '/bin/sh' } });
}
