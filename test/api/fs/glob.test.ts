/** `glob` in its three forms. The expected lists are what Node 24 gives on the same tree. */
import { beforeEach, expect, test } from 'vitest';
import { codeOf, sharedStore } from './support.js';

const shared = sharedStore();
const cwd = '/g[1]';

beforeEach(() => {
  const { fs } = shared;
  for (const dir of ['a/b', 'a/.h', 'z']) fs.mkdirSync(`${cwd}/${dir}`, { recursive: true });
  for (const file of ['x.js', 'é.txt', '.dot', 'a/x.js', 'a/b/x.js', 'a/.h/x.js', 'z/q.js'])
    fs.writeFileSync(`${cwd}/${file}`, '');
  fs.symlinkSync('../z', `${cwd}/a/link`);
  fs.symlinkSync('..', `${cwd}/z/up`);
});

test.each([
  ['*', {}, 'a x.js z é.txt'],
  ['.*', {}, '.dot'],
  ['*/', {}, 'a z'],
  ['**/*.js', {}, 'a/b/x.js a/x.js x.js z/q.js'],
  ['a/**', {}, 'a a/b a/b/x.js a/link a/x.js'],
  ['./{a,z}/+(x|q).js', {}, 'a/x.js z/q.js'],
  ['a/link/*.js', {}, 'a/link/q.js'],
  ['a/../z/q.js', {}, 'z/q.js'],
  [['*.js', '**/x.js', 'none/*'], {}, 'a/b/x.js a/x.js x.js'],
  ['/g*/z/*.js', {}, '/g[1]/z/q.js'],
  ['**/*.js', { exclude: ['a/b/**', 'z'] }, 'a/x.js x.js'],
  ['**/*.js', { exclude: (name) => name === 'b' }, 'a/x.js x.js z/q.js'],
  ['**/q.js', { followSymlinks: true }, 'a/link/q.js z/q.js'],
])('%j with %j', async (pattern, options, expected) => {
  const { fs, fsp } = shared;
  const given = { cwd, ...options };
  const iterated = [];
  for await (const path of fsp.glob(pattern, given)) iterated.push(path);
  const calledBack = await new Promise((resolve) => fs.glob(pattern, given, (_, paths) => resolve(paths)));
  for (const paths of [fs.globSync(pattern, given), iterated, calledBack])
    expect(paths.sort().join(' ')).toBe(expected);
});

test('withFileTypes gives Dirents, to exclude as well', () => {
  const { fs } = shared;
  const found = fs.globSync('a/*', {
    cwd: new URL(`file://${cwd}`),
    withFileTypes: true,
    exclude: (entry) => entry.isFile(),
  });
  expect(found.map((entry) => [entry.parentPath, entry.name, entry.isDirectory()])).toEqual([
    [`${cwd}/a`, 'b', true],
    [`${cwd}/a`, 'link', false],
  ]);
});

test('bad arguments are refused, and a closed view is not taken for an empty one', async () => {
  for (const args of [[1], [[1]], ['*', null], ['*', { exclude: 'a' }], ['*', { followSymlinks: 1 }]]) {
    expect(codeOf(() => shared.fs.globSync(...args))).toBe('ERR_INVALID_ARG_TYPE');
  }
  const view = await shared.store.view();
  await view.close();
  expect(codeOf(() => view.fs.globSync('*'))).toBe('ECLOSED');
});
