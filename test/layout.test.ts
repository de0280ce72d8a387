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
const imports = new Map(
  files.map((file) => {
    const found = readFileSync(join(SOURCE, file), 'utf8').matchAll(/(?:from |import[ (])'(\.[^']+)\.js'/g);
    return [file, [...found].map(([, target]) => normalize(join(dirname(file), `${target}.ts`)))];
  }),
);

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
