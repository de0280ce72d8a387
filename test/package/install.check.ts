/** The package as its users get it: installed outside the checkout with no compiler, on two Nodes, and bundled. */
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { CHECKOUT, env, install, newStore, run, scratch, tarball } from './scratch.ts';

const packed = join(scratch, 'packed');
const [fromGit, runtime] = [join(scratch, 'from-git'), join(scratch, 'node24')];
/** The slow installs run beside the other tests. */
let installs: { fromGit: Promise<void>; runtime: Promise<void> };

const tool = (name: string) => join(CHECKOUT, 'node_modules/.bin', name);

/** From a repository of the working tree, so that what is not yet committed is tested too. */
async function installFromGit(): Promise<void> {
  const repository = join(scratch, 'repository');
  const filter = (path: string) => !['.git', 'node_modules', 'dist', 'build'].includes(basename(path));
  for (const name of fs.readdirSync(CHECKOUT).filter(filter)) {
    fs.cpSync(join(CHECKOUT, name), join(repository, name), { recursive: true, filter });
  }
  const git = (...args: string[]) =>
    run(repository, 'git', '-c', 'user.name=test', '-c', 'user.email=t@example.com', ...args);
  await git('init');
  await git('add', '.');
  await git('commit', '--message', 'Add bladefs');
  await install(fromGit, `git+file://${repository}`);
}

async function expectToWork(project: string, node = 'node'): Promise<void> {
  const dir = newStore();
  expect(await run(project, node, 'imports.mjs', dir)).toBe('ok\n');
  expect(await run(project, node, 'requires.cjs', newStore())).toBe('ok\n');
  const command = [...(node === 'node' ? [] : [node]), join(project, 'node_modules/.bin/bladefs')];
  expect(await run(project, ...command, 'cat', dir, '/logs/today')).toBe('started');
}

beforeAll(async () => {
  installs = { fromGit: installFromGit(), runtime: install(runtime, 'node@24') };
  Promise.allSettled(Object.values(installs));
  await install(packed, tarball);
}, 180_000);

afterAll(() => Promise.allSettled(Object.values(installs)), 240_000);

describe('from npm pack', () => {
  test('the library works from ESM and CommonJS, and so does the command', () => expectToWork(packed));

  test('it works on Node 24, installed with scripts turned off', async () => {
    const project = join(scratch, 'scriptless');
    await Promise.all([installs.runtime, install(project, tarball, '--ignore-scripts')]);
    const node = join(runtime, 'node_modules/node/bin/node');
    expect(await run(project, node, '--version')).toMatch(/^v24\./);
    await expectToWork(project, node);
  });

  test('every entry point loads, with no optional package installed', async () => {
    const { exports } = JSON.parse(fs.readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));
    const entries = Object.keys(exports)
      .map((entry) => `bladefs${entry.slice(1)}`)
      .filter((entry) => entry !== 'bladefs/level');
    // Its class extends that package's.
    const failure = await run(packed, 'node', '-e', "require('bladefs/level')").catch((error) => error);
    expect(failure.stderr).toContain("'abstract-level'");
    const script = 'console.log(process.argv.slice(1).filter((entry) => Object.keys(require(entry)).length).join())';
    expect(await run(packed, 'node', '-e', script, ...entries)).toBe(`${entries}\n`);
    for (const name of ['@cocalc', 'keyv', 'unstorage'])
      expect(fs.existsSync(join(packed, 'node_modules', name))).toBe(false);
  });

  test('mount says what to install', async () => {
    const failure = await run(packed, 'node_modules/.bin/bladefs', 'mount', newStore(), scratch).catch(
      (error) => error,
    );
    expect(failure.code).toBe(1);
    expect(failure.stderr).toContain('npm install @cocalc/fuse-native');
    expect(failure.stderr).not.toContain('    at ');
  });

  test('benchmarks and experiments run, and say how to install what they leave out', async () => {
    const bladefs = (...words: string[]) =>
      promisify(execFile)('node_modules/.bin/bladefs', words, { cwd: packed, env });
    const names = fs
      .readdirSync(join(CHECKOUT, 'bench'))
      .filter((name) => fs.existsSync(join(CHECKOUT, 'bench', name, 'index.ts')));
    const listed = (await bladefs('bench')).stdout;
    for (const name of names) expect(listed).toContain(`\n  ${name} `);
    const cell = '--only put/4KiB/x64/cold --with peers --rounds 1 --set coldSeconds=0.02 --json'.split(' ');
    const { stdout, stderr } = await bladefs('bench', 'kv', 'tpcw', ...cell);
    expect(Object.keys(JSON.parse(stdout)[0].tables[0].rows[0].values)).toEqual(['bladefs', 'files', 'ratio']);
    expect(stderr).toMatch(/lmdb is left out: .*npm install lmdb\n/);
    expect(stderr).toMatch(/tpcw is left out: .*npm install @journeyapps\/wa-sqlite\n/);

    const setups = '[{ name: ours }, { name: plain, peer: files }, { name: level, peer: leveldb }]';
    const brief = ['--rounds', '1', '--set', 'seconds=0.1', '--set', `setups=${setups}`, '--json'];
    expect(JSON.parse((await bladefs('experiment', 'noisy-neighbour', ...brief)).stdout)).toMatchObject({
      setups: [{ name: 'ours' }, { name: 'plain' }],
      leftOut: [{ setup: 'level', reason: expect.stringContaining('npm install classic-level') }],
    });
    expect(fs.existsSync(join(packed, 'node_modules/lmdb'))).toBe(false);
  });

  test('publint and attw find nothing, and a typed program compiles', async () => {
    expect(await run(packed, tool('publint'), 'run', tarball, '--strict')).toContain('All good');
    await run(packed, tool('attw'), tarball, '--profile', 'esm-only');
    const types = ['--typeRoots', join(CHECKOUT, 'node_modules/@types'), '--types', 'node'];
    await run(
      packed,
      tool('tsc'),
      ...'--noEmit --strict --module nodenext --target es2022'.split(' '),
      ...types,
      'typed.mts',
    );
  });
});

test('from a git URL, the library and the command work', { timeout: 240_000 }, async () => {
  await installs.fromGit;
  await expectToWork(fromGit);
});

describe.each(['esm', 'cjs'] as const)('bundled by esbuild as %s, beside an unrelated worker.js', (format) => {
  async function bundleAndRun(external: string[]): Promise<string> {
    const folder = fs.mkdtempSync(join(packed, 'bundle-'));
    const outfile = join(folder, format === 'esm' ? 'app.mjs' : 'app.cjs');
    fs.writeFileSync(join(folder, 'worker.js'), 'console.log("the wrong worker ran"); setInterval(() => {}, 1000);');
    const entryPoints = [join(packed, 'imports.mjs')];
    await build({ entryPoints, outfile, format, external, bundle: true, platform: 'node', logLevel: 'silent' });
    return run(folder, 'node', outfile, newStore());
  }

  test('with bladefs external it works', async () => {
    expect(await bundleAndRun(['bladefs'])).toBe('ok\n');
  });

  test('with bladefs inside it fails at once, naming the setting', async () => {
    const failure = await bundleAndRun([]).catch((error) => error);
    expect(failure.stderr).toContain('--external:bladefs');
    expect(failure.stdout).toBe('');
  });
});
