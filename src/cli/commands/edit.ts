/** The commands that change names: mkdir, mv, and rm for both paths and keys. */
import { posix } from 'node:path';
import type { Command } from 'commander';
import type { KeyBounds } from '../../api/options/key-arguments.js';
import { coded } from '../../base/errors.js';
import { command, forEachOperand, usageError } from '../command.js';
import { counted } from '../format.js';
import { boundsOf, withBounds } from '../key-bounds.js';
import { print, printJson } from '../output.js';
import { storePath, withStore } from '../store.js';

interface RemoveFlags extends KeyBounds {
  recursive?: boolean;
  force?: boolean;
  json?: boolean;
}

async function mkdir(dir: string, paths: string[], flags: { parents?: boolean; partition?: string; json?: boolean }) {
  const options = { recursive: flags.parents ?? false, partition: flags.partition };
  const made: Array<{ path: string; partition: string }> = [];
  await withStore(dir, 'create', (store) =>
    forEachOperand(paths.map(storePath), async (path) => {
      await store.fs.promises.mkdir(path, options);
      if (flags.json) made.push({ path, ...(await store.locate(path)) });
    }),
  );
  if (flags.json) await printJson(made);
}

async function mv(dir: string, operands: string[], flags: { json?: boolean }): Promise<void> {
  if (operands.length < 2) throw usageError('mv needs a source and a target');
  const sources = operands.map(storePath);
  const target = sources.pop()!;
  const moved: Array<{ from: string; to: string }> = [];
  await withStore(dir, 'write', async ({ fs }) => {
    const intoDirectory = (await fs.promises.stat(target).catch(() => undefined))?.isDirectory();
    if (!intoDirectory && sources.length > 1) throw coded('ENOTDIR', `the target ${target} is not a directory`);
    await forEachOperand(sources, async (from) => {
      const to = intoDirectory ? `${target.replace(/\/+$/, '')}/${posix.basename(from)}` : target;
      await fs.promises.rename(from, to);
      moved.push({ from, to });
    });
  });
  if (flags.json) await printJson(moved);
}

async function removePaths(dir: string, paths: string[], flags: RemoveFlags): Promise<void> {
  const relative = paths.find((path) => !path.startsWith('/'));
  if (relative !== undefined) {
    throw usageError(`"${relative}" is not a path: rm takes paths that start with /, or a bucket's name and its keys`);
  }
  if (boundsOf(flags) !== undefined)
    throw usageError("--prefix goes, like a range, with a bucket's name, which has no leading /");
  let removed = 0;
  await withStore(dir, 'write', ({ fs }) =>
    forEachOperand(paths, async (path) => {
      // A trailing slash would lead through a symbolic link, to a directory that was not named.
      const name = path.replace(/\/+$/, '');
      if (/(^|\/\.\.?)$/.test(name)) throw coded('EINVAL', `refusing to remove ${path}: name what is in it`);
      const stats = await fs.promises.lstat(name).catch((error) => {
        if (!flags.force || error.code !== 'ENOENT') throw error;
      });
      if (!stats) return;
      if (stats.isDirectory() && !flags.recursive) throw coded('EISDIR', `${path} is a directory: add -r to remove it`);
      await fs.promises.rm(name, { recursive: true, force: true });
      removed++;
    }),
  );
  if (flags.json) await printJson({ removed });
}

async function removeKeys(dir: string, name: string, keys: string[], flags: RemoveFlags): Promise<void> {
  const bounds = boundsOf(flags);
  if (flags.recursive) throw usageError(`-r goes with paths, which start with /: did you mean /${name}?`);
  if (keys.length === 0 && bounds === undefined) {
    throw usageError(`name the keys to remove from the bucket "${name}", or write /${name} for a path`);
  }
  if (keys.length > 0 && bounds !== undefined) throw usageError('give keys, or --prefix or a range, not both');
  let removed = 0;
  await withStore(dir, 'write', async (store) => {
    const bucket = await store.bucket(name, { create: false }).catch((error) => {
      if (!flags.force || error.code !== 'ENOENT') throw error;
    });
    if (!bucket) return;
    if (bounds !== undefined) removed = await bucket.clear(bounds);
    await forEachOperand(keys, async (key) => {
      if (await bucket.delete(key)) removed++;
      else if (!flags.force) throw coded('ENOENT', `the bucket "${name}" has no key "${key}"`);
    });
  });
  if (flags.json) await printJson({ removed });
  else if (bounds !== undefined) await print(`Removed ${counted(removed, 'key')}.`);
}

export function register(program: Command): void {
  command(program, 'mkdir <store> <paths...>', {
    group: 'Files',
    summary: 'create directories',
    examples: ['bladefs mkdir -p ./data /logs/2026', 'bladefs mkdir ./data /tenant-a --partition fast'],
  })
    .option('-p, --parents', 'create missing parents; an existing directory is no error')
    .option('--partition <name>', 'pin the directory, and all that is created in it')
    .option('--json', "print each directory's partition as JSON")
    .action(mkdir);

  command(program, 'mv <store> <paths...>', {
    group: 'Files',
    summary: 'rename a path, or move paths into a directory',
    details: 'Each move is atomic, across partitions too.',
    examples: ['bladefs mv ./data /logs/today.log /logs/monday.log', 'bladefs mv ./data /a.txt /b.txt /archive'],
  })
    .usage('[options] <store> <source...> <target>')
    .option('--json', 'print the moves as JSON')
    .action(mv);

  const removing = command(program, 'rm <store> <names...>', {
    group: 'Files',
    summary: 'remove keys from a bucket, or paths',
    details: 'Names that start with / are paths. Otherwise the first is a bucket, and the rest are its keys.',
    examples: [
      'bladefs rm ./data photos 2026/cat.jpg',
      'bladefs rm ./data photos --prefix 2025/',
      'bladefs rm ./data photos --gte 2020/ --lt 2024/',
      'bladefs rm -r ./data /logs/old',
    ],
  });
  withBounds(removing)
    .usage('[options] <store> <bucket> <key...>\n       bladefs rm [options] <store> </path...>')
    .option('-r, --recursive', 'remove directories with all they hold')
    .option('-f, --force', 'a missing key or path is no error')
    .option('--json', 'print how many were removed, as JSON')
    .action((dir: string, names: string[], flags: RemoveFlags) =>
      names[0].startsWith('/') ? removePaths(dir, names, flags) : removeKeys(dir, names[0], names.slice(1), flags),
    );
}
