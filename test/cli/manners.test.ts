/** What holds for every command: help, exit codes, pipes, terminals, and stores that are missing or in use. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'bladefs';
import { Command } from 'commander';
import { expect, onTestFinished, test } from 'vitest';
import { COMMANDS } from '#dist/cli/commands/index.js';
import { smallPartitions, temporaryFolder, temporaryStore } from '../support.js';
import { bladefs, commandLine, json, MAIN, onTerminal, output, run } from './run.js';

const served = () => temporaryStore({ partitions: smallPartitions(['a']), serve: true });

/** Every command by its whole name, with actions that do nothing. */
function declared() {
  const program = new Command('bladefs').exitOverride().option('--wait <time>');
  for (const { register } of COMMANDS) register(program);
  const leaves = (parent: Command, prefix = '') =>
    parent.commands.flatMap((each) =>
      each.commands.length > 0 ? leaves(each, `${each.name()} `) : [[prefix + each.name(), each.action(() => {})]],
    );
  return { program, commands: new Map<string, Command>(leaves(program)) };
}

function helpOf(command: Command) {
  let text = '';
  command.configureOutput({ writeOut: (part) => (text += part) }).outputHelp();
  return text;
}

/** The words after `bladefs` in each line that calls it, up to any pipe, redirection or comment. */
function callsIn(text: string) {
  return [...text.matchAll(/(?:^ *|\| )(?:npx )?bladefs ((?:'[^']*'|[^|<>&#\n])+)/gm)].map(([, words]) =>
    words.match(/'[^']*'|\S+/g).map((word) => word.replace(/^'|'$/g, '')),
  );
}

test('every command has examples that it accepts, and stands in the manual, whose examples parse too', () => {
  const manual = readFileSync(join(import.meta.dirname, '../../docs/cli.md'), 'utf8');
  const calls = callsIn(manual);
  for (const [name, command] of declared().commands) {
    const examples = callsIn(helpOf(command).split('Examples:')[1] ?? '');
    expect(examples.length, name).toBeGreaterThan(0);
    expect(manual).toMatch(new RegExp(`\\| \`${name}[ \`]`));
    calls.push(...examples);
  }
  for (const words of calls) expect(() => declared().program.parse(words, { from: 'user' }), `${words}`).not.toThrow();
});

test('every command takes --json, but for those whose output is the data', () => {
  const without = [...declared().commands].filter(([, { options }]) => !options.some(({ long }) => long === '--json'));
  expect(without.map(([name]) => name)).toEqual(['get', 'cat']);
});

test.each([
  [['lss'], 2, /unknown command 'lss'.*Did you mean ls/s],
  [['put', 'store', 'b', 'k', '--ttl', 'soon'], 2, /--ttl.*30s/],
  [['cp', 'store', 'a', 'b'], 2, /with a colon/],
  [['ls', 'store'], 1, /no store in .*ENOENT/],
  [['put', 'store', 'b', ''], 1, /key is empty/],
  [['put', 'store', 'b', 'k', 'missing'], 1, /^bladefs: missing: no such file or directory \(ENOENT\)\n$/],
  [['ls', MAIN], 1, /a store is a folder/],
  [['import', 'store', MAIN], 1, /not a tar archive/],
  [['mkfs', 'store', '--partitions', '0'], 1, /from 1 to 64/],
])('the mistake %j is named without a stack trace, and creates nothing', async (args, code, message) => {
  const cwd = temporaryFolder();
  const result = await bladefs(args, { cwd });
  expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/\n +at /);
  expect(readdirSync(cwd)).toEqual([]);
});

test('mkfs makes what a config file says, once, and commands open and close that store', async () => {
  const home = temporaryFolder();
  const dir = join(home, 'store');
  const config = 'tiers:\r\n  a: { read: High }\r\npartitions:\r\n  - { name: a, path: ~/a.dev, capacity: 64 mib }\r\n';
  writeFileSync(join(home, 'store.yaml'), `\ufeff${config}`, 'utf16le');
  expect((await json(['mkfs', dir, '--config', '~/store.yaml'], { env: { HOME: home } })).partitions).toMatchObject([
    { name: 'a', tier: 'a', path: join(home, 'a.dev'), capacityBytes: 64 * 2 ** 20 },
  ]);
  await output(['put', dir, 'b', 'k'], { input: 'value' });
  expect(await bladefs(['mkfs', dir])).toMatchObject({ code: 1, stderr: expect.stringContaining('EEXIST') });
  const before = readFileSync(join(home, 'a.dev'));
  expect(await output(['get', dir, 'b', 'k'])).toBe('value');
  expect(readFileSync(join(home, 'a.dev')).equals(before)).toBe(true);
  const pipeline = `${commandLine(['get', dir, 'b', 'k'])} | ${commandLine(['put', dir, 'b', 'copy'])}`;
  expect(await run('bash', ['-o', 'pipefail', '-c', pipeline])).toMatchObject({ code: 0, stderr: '' });
  const store = await open(dir);
  expect(String(await (await store.bucket('b')).get('copy'))).toBe('value');
  await store.close();
  rmSync(join(home, 'a.dev'));
  expect((await bladefs(['ls', dir])).stderr).toMatch(/cannot open \S+a\.dev: no such file or directory \(ENOENT\)\n$/);
});

test('a store that is merely locked says how to turn serving on, and is waited for', async () => {
  const { store, folder } = await temporaryStore();
  const refused = await bladefs(['ls', folder, '--wait', '0']);
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/serve: true.*ELOCKED/) });
  const salvage = await bladefs(['salvage', folder, join(temporaryFolder(), 'new'), '--wait', '1ms']);
  expect(salvage).toMatchObject({ code: 1, stderr: expect.stringMatching(/to itself.*ELOCKED/) });
  const waiting = output(['ls', folder, '--wait', '1m']);
  await store.fs.promises.mkdir('/late');
  setTimeout(() => store.close(), 500);
  expect(await waiting).toBe('late\n');
});

test('a reader that leaves ends the command quietly, and a full disk does not', async () => {
  const { fs, folder } = await served();
  fs.writeFileSync('/big', Buffer.alloc(2 ** 22, 'x'));
  const shell = (args: string[], rest: string) => run('bash', ['-o', 'pipefail', '-c', `${commandLine(args)} ${rest}`]);
  for (const args of [
    ['cat', folder, '/big'],
    ['export', folder, '-z'],
  ]) {
    expect(await shell(args, '| true')).toMatchObject({ code: 0, stderr: '' });
  }
  expect(await shell(['cat', folder, '/big'], '> /dev/full')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/ENOSPC/),
  });
});

test('control characters are escaped on a terminal, in errors too, and exact in a pipe', async () => {
  const { fs, folder } = await served();
  fs.writeFileSync('/a\x1b[31m\n\x9b\u202e', '');
  expect(await output(['ls', folder])).toBe('a\x1b[31m\n\x9b\u202e\n');
  const { stdout } = await onTerminal(['ls', folder, '/', '/no\x07\nsuch']);
  expect(stdout).toContain('/a\\x1b[31m\\n\\x9b\\u202e\r\n');
  expect(stdout).toContain('/no\\x07\\nsuch');
});

test('a terminal gets a progress bar, and no archive', async () => {
  const { folder } = await served();
  const source = temporaryFolder();
  writeFileSync(join(source, 'file'), 'x');
  expect((await onTerminal(['import', folder, source, '/in'])).stdout).toMatch(/Importing .*Imported 1 file/s);
  expect(await onTerminal(['export', folder])).toMatchObject({ code: 2, stdout: expect.stringContaining('-o') });
});

test('Ctrl-C during a copy leaves the old file, and no part of the new one', async () => {
  const { fs, folder } = await served();
  const source = join(temporaryFolder(), 'endless');
  writeFileSync(source, '');
  truncateSync(source, 2 ** 40);
  fs.writeFileSync('/file', 'old');
  const child = spawn(process.execPath, [MAIN, 'cp', folder, source, ':/file']);
  onTestFinished(() => void child.kill('SIGKILL'));
  await expect.poll(() => fs.readdirSync('/'), { timeout: 60_000 }).toHaveLength(2);
  child.kill('SIGINT');
  expect(await once(child, 'close')).toEqual([130, null]);
  expect([fs.readdirSync('/'), fs.readFileSync('/file', 'utf8')]).toEqual([['file'], 'old']);
});

test('Ctrl-C ends a watch quietly, with the code of the signal', async () => {
  const { folder } = await served();
  const child = spawn(process.execPath, [MAIN, 'stats', folder, '--watch', '--json']);
  const complaints = child.stderr.toArray();
  const [line] = await once(child.stdout, 'data');
  expect(JSON.parse(line).partitions[0].name).toBe('a');
  child.kill('SIGINT');
  expect([await once(child, 'close'), await complaints]).toEqual([[130, null], []]);
});
