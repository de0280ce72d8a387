/** The public names. A program written against a release keeps working, so a name may join these lists and never leave. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { bladefs } from './cli/run.ts';
import { temporaryStore } from './support.ts';

const words = (text) => text.trim().split(/\s+/).sort();
/** Marked `@internal`, and absent from the types. */
const INTERNAL = ['constructor', 'owner', 'session'];

function membersOf(object) {
  if (object === null || object === Object.prototype) return [];
  const names = [...Object.getOwnPropertyNames(object), ...membersOf(Object.getPrototypeOf(object))];
  return [...new Set(names)].filter((name) => !INTERNAL.includes(name)).sort();
}

test('the entry points and their exports', async () => {
  const root = new URL('../', import.meta.url);
  const { exports } = JSON.parse(readFileSync(new URL('package.json', root), 'utf8'));
  const found = {};
  for (const [name, target] of Object.entries(exports)) {
    found[name] = target.default ? Object.keys(await import(new URL(target.default, root).href)).sort() : 'a file';
  }
  expect(found).toEqual({
    '.': ['connect', 'open'],
    './keyv': ['KeyvBladefs', 'default'],
    './unstorage': ['default'],
    './level': ['BladeLevel', 'ClassicLevel', 'Level'],
    './vfs': ['BladeProvider'],
    './prometheus': ['CONTENT_TYPE', 'toPrometheus'],
    './config': ['readConfigFile'],
    './lab': ['experiment', 'toCsv', 'toHtml'],
    './experiment.schema.json': 'a file',
    './schema.json': 'a file',
    './package.json': 'a file',
  });
});

test('the members of a store, a view, a bucket and the file system', async () => {
  const { store, fs } = await temporaryStore();
  const ofView = 'bucket close fs locate setIo share snapshot stats sync tenant tenants trace transaction view walk';
  expect(membersOf(await store.view())).toEqual(words(ofView));
  expect(membersOf(store)).toEqual(
    words(
      `${ofView} addPartition backup check checkpoint isOwner off on once qos removePartition resizePartition snapshots`,
    ),
  );
  expect(membersOf(store.snapshots)).toEqual(words('create delete list open rollback'));
  expect(membersOf(store.qos)).toEqual(words('defrag get migrate report set setTier tiers'));
  expect(membersOf(await store.bucket('keys'))).toEqual(
    words('batch clear createReadStream delete get getEntry getInto getMany getSync head list name path put update'),
  );

  const onPaths = `access appendFile chmod chown copyFile cp lchown link lstat lutimes mkdir mkdtemp open opendir readFile
    readdir readlink realpath rename rm rmdir stat statfs symlink truncate unlink utimes writeFile`;
  const withSyncForms = words(
    `${onPaths} close exists fchmod fchown fdatasync fstat fsync ftruncate futimes read readv write writev`,
  ).flatMap((name) => [name, `${name}Sync`]);
  const others = `Dir Dirent FileReadStream FileWriteStream ReadStream Stats WriteStream F_OK R_OK W_OK X_OK constants
    createReadStream createWriteStream openAsBlob promises setReadahead unwatchFile watch watchFile
    Utf8Stream _toUnixTimestamp glob globSync lchmod lchmodSync mkdtempDisposableSync`;
  expect(membersOf(fs)).toEqual(words(`${withSyncForms.join(' ')} ${others}`));
  expect(membersOf(fs.promises)).toEqual(words(`${onPaths} constants glob lchmod mkdtempDisposable watch`));
});

test('the options of open', () => {
  const { properties } = JSON.parse(readFileSync(new URL('../config/store.schema.json', import.meta.url), 'utf8'));
  expect(Object.keys(properties).sort()).toEqual(
    words('$schema create degraded migration partitions readOnly scheduler scoring serve shared tiers'),
  );
  expect(Object.keys(properties.partitions.anyOf[1].items.properties).sort()).toEqual(
    words('cache capacity cpus direct disk exclusive force journal journalSize mirror model name numaNode path tier'),
  );
});

test('the commands', async () => {
  const { stdout } = await bladefs(['--help']);
  expect([...stdout.matchAll(/^ {2}([a-z]+) {2}/gm)].map(([, name]) => name).sort()).toEqual(
    words(`backup bench cat check cp defrag df du experiment export get help import keys ls mkdir mkfs mount mv partition profile put qos rm
      salvage schema serve snapshot stat stats tenant trace`),
  );
});

test('the path that require.resolve gives can be imported, with its names', () => {
  const source = "import(require.resolve('bladefs')).then(({ open }) => console.log(typeof open))";
  const cwd = `${import.meta.dirname}/..`;
  expect(execFileSync(process.execPath, ['-e', source], { cwd, encoding: 'utf8' })).toBe('function\n');
});
