/** The rules of docs/architecture.md on which code may import which. */
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';
import { expect, test } from 'vitest';

const SOURCE = join(import.meta.dirname, '../src');
const ROWS = [
  ['cli', 'core'],
  ['index.ts'],
  ['adapters', 'tools'],
  ['api'],
  ['vfs'],
  ['runtime'],
  ['partition'],
  ['lookup'],
  ['tree'],
  ['cache', 'allocator', 'journal', 'scheduler'],
  ['device'],
  ['format'],
  ['qos', 'protocol'],
  ['base'],
];

const folderOf = (file) => file.split('/')[0];
const rowOf = (file) => ROWS.findIndex((row) => row.includes(folderOf(file)));
const files = readdirSync(SOURCE, { recursive: true }).filter((file) => file.endsWith('.ts'));
const sourceOf = (file) => readFileSync(join(SOURCE, file), 'utf8');
/** AssemblyScript's imports have no `.js`. */
const importsIn = (file, source) =>
  [...source.matchAll(/(?:from |import[ (])'(\.[^']+?)(?:\.js)?'/g)].map(([, target]) =>
    normalize(join(dirname(file), `${target}.ts`)),
  );
const imports = new Map(files.map((file) => [file, importsIn(file, sourceOf(file))]));

test('a folder imports only from itself and the rows below it', () => {
  expect(files.filter((file) => rowOf(file) < 0)).toEqual([]);
  const upwards = [...imports].flatMap(([file, targets]) =>
    targets
      .filter((target) => folderOf(target) !== folderOf(file) && rowOf(target) <= rowOf(file))
      .map((target) => `${file} -> ${target}`),
  );
  expect(upwards).toEqual([]);
});

test('no import leads back to where it began, not even one of types', () => {
  const cleared = new Set();
  const cycles = [];
  const visit = (file, trail) => {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(' -> '));
    else if (!cleared.has(file)) {
      for (const target of imports.get(file) ?? []) visit(target, [...trail, file]);
      cleared.add(file);
    }
  };
  for (const file of files) visit(file, []);
  expect(cycles).toEqual([]);
});

const CALLER = ['index.ts', 'cli/', 'adapters/', 'tools/', 'api/', 'vfs/', 'runtime/client/'];
const WORKER = ['partition/', 'runtime/worker/'];
const BOTH = ['lookup/', 'format/', 'runtime/ipc/'];
const isIn = (places, file) => places.some((place) => file.startsWith(place));

/** The imports that load code from `targets` into files of `places`. An `import type` loads nothing. */
function loads(places, targets) {
  return files
    .filter((file) => isIn(places, file))
    .flatMap((file) =>
      importsIn(file, sourceOf(file).replace(/^(?:import|export) type [^;=]+;/gm, ''))
        .filter((target) => isIn(targets, target))
        .map((target) => `${file} -> ${target}`),
    );
}

test('every file of runtime/ is in the folder of the thread that runs it', () => {
  const threads = [...CALLER, ...WORKER, ...BOTH];
  expect(files.filter((file) => folderOf(file) === 'runtime' && !isIn(threads, file))).toEqual([]);
});

test("a caller's thread loads none of the worker's code", () => {
  expect(loads(CALLER, WORKER)).toEqual([]);
});

test("a worker loads none of the caller's code", () => {
  expect(loads(WORKER, CALLER)).toEqual([]);
});

test('what both threads run loads the code of neither', () => {
  expect(loads(BOTH, [...CALLER, ...WORKER])).toEqual([]);
});

test('the WebAssembly core imports only itself and layouts, and a layout only other layouts', () => {
  const isLayout = (file) => file.endsWith('-layout.ts');
  const isCore = (file) => folderOf(file) === 'core';
  expect(imports.get('core/index.ts')).not.toEqual([]);
  const strays = [...imports]
    .filter(([file]) => isCore(file) || isLayout(file))
    .flatMap(([file, targets]) =>
      targets
        .filter((target) => !isLayout(target) && !(isCore(file) && isCore(target)))
        .map((target) => `${file} -> ${target}`),
    );
  expect(strays).toEqual([]);
  expect(files.filter((file) => isCore(file) && /from '[^.]/.test(sourceOf(file)))).toEqual([]);
});

test('api/ decodes no block map: it knows the layout of no record or page', () => {
  expect(loads(['api/'], ['format/record', 'format/page', 'tree/'])).toEqual([]);
});
