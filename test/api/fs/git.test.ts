/** isomorphic-git, unchanged, on a store; the real git judges the result. */
import { execFileSync } from 'node:child_process';
import hostFs from 'node:fs';
import { fileURLToPath } from 'node:url';
import git from 'isomorphic-git';
import { expect, test } from 'vitest';
import { smallPartitions, temporaryFolder, temporaryStore } from '../../support.js';
import { snapshot } from './support.js';

const SOURCE = fileURLToPath(new URL('../../../src', import.meta.url));

function copyTree(fromFs, from, toFs, to) {
  toFs.mkdirSync(to, { recursive: true });
  for (const entry of fromFs.readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [`${from}/${entry.name}`, `${to}/${entry.name}`];
    if (entry.isDirectory()) copyTree(fromFs, source, toFs, target);
    else if (entry.isSymbolicLink()) toFs.symlinkSync(fromFs.readlinkSync(source), target);
    else toFs.writeFileSync(target, fromFs.readFileSync(source), { mode: fromFs.statSync(source).mode });
  }
}

test('a repository that was committed to, branched and checked out passes git fsck', async () => {
  const { fs } = await temporaryStore({ partitions: smallPartitions(['a', 'b']) });
  const repository = { fs, dir: '/repo' };
  const author = { name: 'test', email: 'test@example.invalid' };
  fs.mkdirSync('/repo', { partition: 'a' });
  fs.mkdirSync('/repo/.git', { partition: 'b' });
  copyTree(hostFs, SOURCE, fs, '/repo/src');
  fs.writeFileSync('/repo/run.sh', '#!/bin/sh\n', { mode: 0o755 });
  fs.symlinkSync('src/index.ts', '/repo/entry');
  await git.init({ ...repository, defaultBranch: 'main' });
  await git.add({ ...repository, filepath: '.' });
  await git.commit({ ...repository, author, message: 'Import' });
  const imported = snapshot(fs, '/repo/src');

  await git.branch({ ...repository, ref: 'slim', checkout: true });
  for (const name of fs.readdirSync('/repo/src/base'))
    await git.remove({ ...repository, filepath: `src/base/${name}` });
  fs.rmSync('/repo/src/base', { recursive: true });
  await git.commit({ ...repository, author, message: 'Remove a folder' });
  await git.checkout({ ...repository, ref: 'main' });
  const contents = (entries) => entries.map(({ path, content }) => [path, content]);
  expect(contents(snapshot(fs, '/repo/src'))).toEqual(contents(imported));

  const cwd = temporaryFolder();
  copyTree(fs, '/repo', hostFs, cwd);
  const run = (...args) => execFileSync('git', args, { cwd, encoding: 'utf8', stdio: 'pipe' });
  expect(run('fsck', '--full', '--strict')).toBe('');
  expect(run('log', '--format=%s', 'slim')).toBe('Remove a folder\nImport\n');
  expect(run('-c', 'core.filemode=true', 'status', '--porcelain')).toBe('');
});
