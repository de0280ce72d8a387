/** The packed package on other Nodes, runtimes, systems and processors. test/platforms/setup installs them. */
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { CHECKOUT, install, JOB_DONE, newStore, permissionFlags, run, scratch, tarball } from '../package/scratch.ts';

const PROGRAMS = resolve(CHECKOUT, process.env.BLADEFS_PROGRAMS ?? 'build/programs');
const project = join(scratch, 'project');

let installed: Promise<void> | undefined;
const installOnce = () => (installed ??= install(project, tarball, 'keyv@6', 'unstorage@^2.0.0-beta.0'));

/** A project with the binaries of another system. */
async function installFor(name: string, ...flags: string[]): Promise<string> {
  await install(join(scratch, name), tarball, '--ignore-scripts', ...flags);
  return join(scratch, name);
}

describe.concurrent.each(['22.12', '22', '24', '26'])('Node %s', (version) => {
  const node = join(PROGRAMS, `node${version}/bin/node`);
  beforeAll(installOnce);

  test('the job, require and the adapters work', async () => {
    expect(await run(project, node, 'run-job.mjs', newStore(), 'threads')).toBe(JOB_DONE);
    for (const program of ['requires.cjs', 'adapters.mjs'])
      expect(await run(project, node, program, newStore())).toBe('ok\n');
  });

  test('the job works under the permission model', async () => {
    const dir = newStore();
    const flags = permissionFlags(version === '22.12' ? 20 : Number(version), project, dirname(dir));
    expect(await run(project, node, ...flags, 'run-job.mjs', dir)).toBe(JOB_DONE);
  });
});

test.each([
  ['Bun', 'bun/bin/bun', []],
  ['Deno', 'deno/bin/deno', ['run', '--allow-all']],
])('%s is refused by name, for import and for require', async (name, program, words) => {
  await installOnce();
  for (const file of ['imports.mjs', 'requires.cjs']) {
    const dir = newStore();
    await expect(run(project, join(PROGRAMS, program), ...words, file, dir)).rejects.toThrow(`does not run on ${name}`);
    expect(fs.existsSync(dir)).toBe(false);
  }
});

test('a first program works on arm64 Linux, under qemu', async () => {
  const qemu = execFileSync('sh', ['-c', 'command -v qemu-aarch64'], { encoding: 'utf8' }).trim();
  const root = join(PROGRAMS, 'arm64');
  const armProject = await installFor('arm64', '--cpu=arm64');
  const said = await run(armProject, qemu, '-L', root, join(root, 'usr/bin/node'), 'imports.mjs', newStore());
  expect(said).toBe('ok\n');
});

describe.concurrent('Node for Windows, under Wine', () => {
  let cwd: string;
  beforeAll(async () => {
    cwd = await installFor('windows', '--os=win32', '--cpu=x64');
  });
  const windowsStore = () => `Z:${newStore().replaceAll('/', '\\')} with ü`;

  /** Node cannot write to a pipe of Linux's there, so its output goes to a file. */
  function start(args: string[], debug = '-all') {
    const log = join(dirname(newStore()), 'output');
    const output = fs.openSync(log, 'w');
    const env = { ...process.env, WINEPREFIX: join(PROGRAMS, 'prefix'), WINEDEBUG: debug };
    const child = spawn('wine', [join(PROGRAMS, 'win/node.exe'), ...args], {
      cwd,
      env,
      stdio: ['ignore', output, output],
    });
    fs.closeSync(output);
    const said = () => fs.readFileSync(log, 'utf8').replace(/^it looks like wine32[\s\S]*?wine32:i386"\n/, '');
    return { child, said, ended: once(child, 'exit').then(said) };
  }

  test('the job works', async () => {
    expect(await start(['run-job.mjs', windowsStore(), 'threads']).ended).toBe('win32 x64 ok\n');
  });

  test('another process is locked out, is served, and recovers the store when its owner is killed', async () => {
    const dir = windowsStore();
    const serve = `require('bladefs').open(process.argv[1], { partitions: 1, serve: true }).then((store) => {
      console.log('serving', process.pid);
      setTimeout(() => process.exit(1), 300_000);
    })`;
    const owner = start(['-e', serve, dir]);
    try {
      await vi.waitFor(() => expect(owner.said()).toContain('serving'), 200_000);
      const bladefs = (...words: string[]) => start(['node_modules/bladefs/dist/cli/main.js', ...words]).ended;
      const visit = `const { open, connect } = require('bladefs');
        open(process.argv[1]).catch(async ({ code }) => {
          (await connect(process.argv[1])).fs.writeFileSync('/note', 'kept');
          console.log(code);
          process.kill(Number(process.argv[2]));
        })`;
      expect(await start(['-e', visit, dir, /serving (\d+)/.exec(owner.said())[1]]).ended).toBe('ELOCKED\n');
      await owner.ended;
      expect(await bladefs('cat', dir, '/note')).toBe('kept');
    } finally {
      owner.child.kill('SIGKILL');
    }
  });

  test('files are made sparse, and holes are asked for', async () => {
    // Wine takes the first request and lacks the second, so its trace is all that can be seen of them.
    const trace = await start(['holes.mjs', windowsStore()], '-all,trace+file').ended;
    const codes = [...trace.matchAll(/NtFsControlFile .*?0x000(900c4|980c8),\S*?,0x0*(\w+?),/g)];
    expect(new Set(codes.map(([, code, bytes]) => `${code} ${bytes}`))).toEqual(new Set(['900c4 0', '980c8 10']));
    expect(trace).toMatch(/^(returned|kept)$/m);
  });
});
