/** The packed package in the tools that Node developers have. test/platforms has the slow ones. */
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { install, JOB_DONE, newStore, permissionFlags, run, scratch, tarball } from './scratch.ts';

const project = join(scratch, 'project');
const TOOLS = ['jest@30', '@vercel/nft@1', 'keyv@6', 'unstorage@^2.0.0-beta.0'];

beforeAll(() => install(project, tarball, ...TOOLS), 240_000);

test('Jest loads it with its defaults, in two files of one process, with real timers and fake ones', async () => {
  const report = await run(project, 'env', `STORES=${newStore()}`, 'node_modules/.bin/jest', '--runInBand', '--json');
  expect(JSON.parse(report)).toMatchObject({ numPassedTestSuites: 2, numPassedTests: 4, success: true });
});

test('require and import give one copy', async () => {
  const script = `Promise.all(['bladefs', 'bladefs/keyv'].map((name) => import(name))).then(([main, keyv]) =>
    console.log(main.open === require('bladefs').open, keyv.default === require('bladefs/keyv').default))`;
  expect(await run(project, 'node', '-e', script)).toBe('true true\n');
});

test('Keyv 6 and unstorage 2 get from the adapters what they get from memory', async () => {
  expect(await run(project, 'node', 'adapters.mjs', newStore())).toBe('ok\n');
});

test('it works under the permission model, and says when addons are not allowed', async () => {
  const dir = newStore();
  const flags = permissionFlags(Number.parseInt(process.versions.node, 10), project, dirname(dir));
  expect(await run(project, 'node', ...flags, 'run-job.mjs', dir)).toBe(JOB_DONE);
  await expect(run(project, 'node', ...flags.slice(0, -1), 'run-job.mjs', dir)).rejects.toThrow('--allow-addons');
});

describe('with only the files that @vercel/nft finds', () => {
  async function deploy(entry: string): Promise<string> {
    const { nodeFileTrace } = createRequire(join(project, 'package.json'))('@vercel/nft');
    const { fileList } = await nodeFileTrace([join(project, entry)], { base: project, processCwd: project });
    const deployed = fs.mkdtempSync(join(scratch, 'traced-'));
    for (const file of fileList) fs.cpSync(join(project, file), join(deployed, file));
    // The first two would be missed in silence, or only by a later call.
    for (const name of ['@node-rs/crc32', 'minimatch', 'koffi'])
      await run(deployed, 'node', '-e', `require('${name}')`);
    return deployed;
  }

  test('a CommonJS program works', async () => {
    expect(await run(await deploy('requires.cjs'), 'node', 'requires.cjs', newStore())).toBe('ok\n');
  });

  test('an ES module works, and a file that is then lost is an error by name', async () => {
    const deployed = await deploy('imports.mjs');
    for (const name of ['run-job.mjs', 'job.cjs']) fs.cpSync(join(project, name), join(deployed, name));
    expect(await run(deployed, 'node', 'run-job.mjs', newStore())).toBe(JOB_DONE);
    fs.rmSync(join(deployed, 'node_modules/bladefs/dist/joined/sync-thread.cjs'));
    await expect(run(deployed, 'node', 'imports.mjs', newStore())).rejects.toThrow(/lacks its file .*sync-thread\.cjs/);
  });
});

describe("with a stand-in for macOS's calls", () => {
  async function onMacos(...args: string[]): Promise<{ said: string; calls: string[] }> {
    const log = join(dirname(newStore()), 'calls');
    const variables = [`NODE_OPTIONS=--require ${join(project, 'macos.cjs')}`, `CALLS=${log}`];
    const said = await run(project, 'env', ...variables, 'node', ...args);
    return { said, calls: [...new Set(fs.readFileSync(log, 'utf8').trim().split('\n'))].sort() };
  }

  test('the job works at a path too long for a socket, with F_FULLFSYNC alone and nothing of Linux', async () => {
    const { said, calls } = await onMacos('run-job.mjs', join(newStore(), 'long'.repeat(30)), 'threads');
    expect(said).toBe(`darwin ${process.arch} ok\n`);
    expect(calls.filter((call) => call !== 'F_PUNCHHOLE')).toEqual(['F_FULLFSYNC']);
  });

  test('freed space goes back to the host', async () => {
    expect(await onMacos('holes.mjs', newStore())).toMatchObject({ said: 'returned\n' });
  });

  const putAfter = (
    error: string,
  ) => `require('bladefs').open(process.argv[1], { partitions: 1 }).then(async (store) => {
    const bucket = await store.bucket('b');
    require('node:fs').writeFileSync(process.env.CALLS + '.fail', '${error}');
    console.log(await bucket.put('key', 'value').then(() => 'stored', (error) => error.code));
    process.exit();
  })`;

  test('a failed F_FULLFSYNC fails the write, and only an unsupported one gives way to fsync', async () => {
    expect(await onMacos('-e', putAfter('EIO'), newStore())).toMatchObject({
      said: 'EIO\n',
      calls: expect.not.arrayContaining(['fsync']),
    });
    expect(await onMacos('-e', putAfter('ENOTSUP'), newStore())).toMatchObject({
      said: 'stored\n',
      calls: expect.arrayContaining(['fsync']),
    });
  });
});
