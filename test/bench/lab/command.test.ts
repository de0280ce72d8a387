/** `bladefs experiment` and `bladefs bench`, as a user runs them. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { builtinModules } from 'node:module';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bladefs, json, MAIN, run } from '../../cli/run.ts';
import { LIBRARY_URL } from '../../support.ts';
import { BRIEF, folderWith, keys, SMALL_STORE } from './support.ts';

const ROOT = join(import.meta.dirname, '../../..');

test('a run prints JSON, saves a page and CSV in which names stay text, and compares equal to itself', async () => {
  const [tenant, setup] = ['=1+1,"x"', '<script>alert(1)</script>'];
  const fields = { ...BRIEF, title: setup, tenants: [keys(tenant)], setups: [{ ...SMALL_STORE, name: setup }] };
  const cwd = folderWith({ 'a.json': fields });
  const words = [
    'experiment',
    'a.json',
    '--html',
    'out.html',
    '--json',
    '--rounds',
    '2',
    '--set',
    'tenants.0.callers=2',
  ];
  const { code, stdout } = await bladefs(words, { cwd });
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({
    seed: 1,
    settings: { rounds: 2, tenants: [{ callers: 2 }] },
    setups: [{ name: setup, tenants: [{ name: tenant, slowdown: 1 }] }],
  });
  expect(readdirSync(join(cwd, 'bench-results'))).toEqual(['a.experiment.csv', 'a.experiment.json']);
  expect(readFileSync(join(cwd, 'out.html'), 'utf8')).not.toContain('<script');
  const lines = readFileSync(join(cwd, 'bench-results/a.experiment.csv'), 'utf8').trim().split('\r\n');
  expect(lines).toHaveLength(7);
  expect(lines[1]).toContain(`${setup},"'=1+1,""x""",alone,all,`);
  const saved = 'bench-results/a.experiment.json';
  expect(await json(['bench', 'compare', saved, saved], { cwd })).toMatchObject({ differ: [], otherSettings: false });
});

test('Ctrl-C removes the store and keeps the setup that was finished, even if a call never ends', async () => {
  const fields = {
    ...BRIEF,
    tenants: [{ name: 'a', workload: 'module', module: 'own.mjs' }],
    setups: [
      { name: 'first', peer: 'files' },
      { ...SMALL_STORE, name: 'second' },
    ],
  };
  const own = 'export default ({ view }) => () => { if (view) for (;;); }';
  const cwd = folderWith({ 'a.json': fields, 'own.mjs': own });
  const child = spawn(process.execPath, [MAIN, 'experiment', 'a.json'], { cwd });
  child.stderr.on('data', (text) => /second: together/.test(text) && setTimeout(() => child.kill('SIGINT'), 200));
  expect(await once(child, 'close')).toEqual([130, null]);
  const saved = ['csv', 'html', 'json'].map((extension) => `a.experiment.${extension}`);
  expect(readdirSync(join(cwd, 'bench-results'))).toEqual(saved);
  const result = JSON.parse(readFileSync(join(cwd, 'bench-results', saved[2]), 'utf8'));
  expect(result).toMatchObject({ interrupted: true, setups: [{ name: 'first' }] });
});

test.each([
  [['experiment', 'missing.yaml'], 1, /cannot read missing\.yaml: there is no such file/],
  [['experiment', 'a.json', '--set', 'seconds'], 2, /--set takes field=value/],
  [['experiment', 'a.json', '--html', 'a.json'], 2, /a\.json is the experiment/],
  [['bench', 'kvv'], 1, /no benchmark "kvv"/],
  [['bench', 'compare', 'a.json'], 1, /compare takes two files/],
  [['bench', 'compare', 'a.json', 'a.json'], 1, /a\.json is not the saved result/],
])('the mistake %j is named without a stack trace, and makes nothing', async (words, code, message) => {
  const cwd = folderWith({ 'a.json': { tenants: [keys('a')] } });
  const result = await bladefs(words, { cwd });
  expect(result).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/\n +at /);
  expect(readdirSync(cwd)).toEqual(['a.json']);
});

test('benchmarks import only what the installed package has', () => {
  const { dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const known = ['bladefs', '#dist', ...Object.keys(dependencies), ...builtinModules];
  const files = readdirSync(join(ROOT, 'build/bench'), { recursive: true }).filter((file) => file.endsWith('.js'));
  const isKnown = (file, specifier) =>
    specifier.startsWith('.')
      ? !join(file, '..', specifier).startsWith('..')
      : known.some((name) => `${specifier.replace(/^node:/, '')}/`.startsWith(`${name}/`));
  const strays = files.flatMap((file) =>
    [
      ...readFileSync(join(ROOT, 'build/bench', file), 'utf8').matchAll(
        /^(?:import|export|})[^"\n]* from "(.+)";$|import\("(.+?)"\)/gm,
      ),
    ]
      .map(([, one, other]) => one ?? other)
      .filter((specifier) => !isKnown(file, specifier))
      .map((specifier) => `${file} -> ${specifier}`),
  );
  expect(files).toContain('kv/index.js');
  expect(strays).toEqual([]);
});

test('a program that only opens a store, and any other command, loads none of this', async () => {
  const hook = `import { writeSync } from 'node:fs';
    export const load = (url, context, next) => (writeSync(2, url + '\\n'), next(url, context));`;
  const register = `import { register } from 'node:module'; register('./hook.mjs', import.meta.url);`;
  const program = `import { open } from ${JSON.stringify(LIBRARY_URL)}; await (await open('data', { partitions: 1 })).close();`;
  const cwd = folderWith({ 'hook.mjs': hook, 'register.mjs': register, 'program.mjs': program });
  for (const words of [['program.mjs'], [MAIN, 'ls', 'data']]) {
    const { code, stderr } = await run(process.execPath, ['--import', './register.mjs', ...words], { cwd });
    expect(code).toBe(0);
    expect(stderr).toContain('/piscina/');
    expect(stderr).not.toMatch(/build\/bench|\/zod\/|hdr-histogram|tinybench/);
  }
});
