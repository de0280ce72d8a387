/** Runs one example in an empty project that has bladefs installed. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { open } from 'bladefs';
import { transform } from 'esbuild';
import { parse } from 'yaml';
import { readConfigFile } from '#dist/tools/config-file.js';
import { type Block, ROOT } from './pages.js';

const PATIENCE_MS = 60_000;
/** The real `npx` is slow, and would ask a registry for what it does not find. */
const SHELL_START = 'set -euo pipefail; npx() { "$@"; }; ';
const SCRIPT_START = "import { deepStrictEqual as assertShown } from 'node:assert'; ";
const TSC_FLAGS = '--noEmit --strict --skipLibCheck --module nodenext --target esnext --types node'.split(' ');

/** Examples run in `project`. What they import is one folder up, out of the way of those that list or copy it. */
function makeProject(folder: string): string {
  const modules = join(folder, 'node_modules');
  fs.mkdirSync(join(modules, '.bin'), { recursive: true });
  for (const name of fs.readdirSync(join(ROOT, 'node_modules'))) {
    if (!name.startsWith('.')) fs.symlinkSync(join(ROOT, 'node_modules', name), join(modules, name));
  }
  fs.symlinkSync(ROOT, join(modules, 'bladefs'));
  const command = `#!/bin/sh\nexec '${process.execPath}' '${join(ROOT, 'dist/cli/main.js')}' "$@"\n`;
  fs.writeFileSync(join(modules, '.bin/bladefs'), command, { mode: 0o755 });
  fs.writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  fs.mkdirSync(join(folder, 'project'));
  return join(folder, 'project');
}

/** Gives what the program prints. Whatever it leaves running in the background is ended with it. */
async function execute(project: string, program: string, ...args: string[]): Promise<string> {
  const PATH = [join(project, '../node_modules/.bin'), dirname(process.execPath), process.env.PATH].join(':');
  const child = spawn(program, args, {
    cwd: project,
    env: { ...process.env, PATH },
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: true,
    timeout: PATIENCE_MS,
  });
  let printed = '';
  for (const stream of [child.stdout, child.stderr]) stream.setEncoding('utf8').on('data', (text) => (printed += text));
  child.on('exit', () => {
    try {
      process.kill(-child.pid, 'SIGKILL');
    } catch {
      // Nothing was left.
    }
  });
  const [code, signal] = await once(child, 'close');
  if (code !== 0) throw new Error(`the example ended with ${code ?? signal}:\n${printed}`);
  return printed;
}

/** One program, with each block on the lines that it has in the page, so that errors point there. */
function sourceOf(blocks: Block[]): string {
  let source = '';
  for (const { code, line } of blocks) source += '\n'.repeat(Math.max(1, line - source.split('\n').length)) + code;
  return source;
}

/** Turns `expression; // => value` into an assertion. */
function withAssertions(source: string): string {
  const asserted = source.replace(/^(.+); \/\/ => (.+)$/gm, 'assertShown($1, $2);');
  if (asserted.includes('// =>')) throw new Error('"// =>" must follow an expression of one line, and its semicolon');
  return SCRIPT_START + asserted;
}

async function checkSyntax(project: string, { language, code, file }: Block): Promise<void> {
  if (language === 'js' || language === 'ts') await transform(code, { loader: language, format: 'esm' });
  else if (language === 'sh') {
    await execute(project, 'bash', '-n', '-c', code);
    const { scripts } = JSON.parse(fs.readFileSync(join(ROOT, 'package.json'), 'utf8'));
    for (const [, name] of code.matchAll(/npm run (?:-s )?([\w:-]+)/g)) {
      if (!(name in scripts)) throw new Error(`package.json has no script "${name}"`);
    }
  } else if (file === undefined) await configOf(project, language, code);
  else parse(code);
}

function configOf(project: string, language: string, code: string) {
  const path = join(project, `../config.${language}`);
  fs.writeFileSync(path, code);
  return readConfigFile(path);
}

async function runProgram(project: string, blocks: Block[]): Promise<string> {
  const [{ language, code }] = blocks;
  if (language === 'sh') return execute(project, 'bash', '-c', SHELL_START + sourceOf(blocks));
  if (language === 'yaml' || language === 'json') {
    const store = await open(join(project, 'data'), await configOf(project, language, code));
    await store.close();
    return '';
  }
  let source = withAssertions(sourceOf(blocks));
  if (language === 'ts') {
    fs.writeFileSync(join(project, 'example.ts'), source);
    await execute(project, join(ROOT, 'node_modules/.bin/tsc'), ...TSC_FLAGS, 'example.ts');
    source = (await transform(source, { loader: 'ts', target: 'node20' })).code;
  }
  fs.writeFileSync(join(project, 'example.js'), source);
  return execute(project, process.execPath, '--unhandled-rejections=strict', 'example.js');
}

/** Neighbouring blocks of code in one language are one program. */
function programsOf(example: Block[]): Block[][] {
  const isCode = (block: Block) => ['js', 'ts', 'sh'].includes(block.language) && !block.file;
  const programs: Block[][] = [];
  for (const block of example) {
    const last = programs.at(-1)?.at(-1);
    if (last?.language === block.language && isCode(last) && isCode(block)) programs.at(-1).push(block);
    else programs.push([block]);
  }
  return programs;
}

export async function runExample(example: Block[]): Promise<void> {
  const folder = fs.mkdtempSync(join(tmpdir(), 'bladefs-'));
  try {
    const project = makeProject(folder);
    let printed = '';
    for (const blocks of programsOf(example)) {
      const [block] = blocks;
      if (block.output) {
        const missing = block.code.split('\n').find((line) => !printed.includes(line));
        if (missing !== undefined) throw new Error(`the example did not print "${missing}", but:\n${printed}`);
      } else if (block.file || block.syntaxOnly) {
        await checkSyntax(project, block);
        if (block.file) fs.writeFileSync(join(project, block.file), `${block.code}\n`);
      } else printed = await runProgram(project, blocks);
    }
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
}
