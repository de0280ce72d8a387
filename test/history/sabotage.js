/**
 * Takes the fix of a known fault out again, to show that the checker finds the fault by itself. Each is an edit of
 * compiled files, made as they are loaded, so the product has no switch for it. This file is also the loader hook.
 */

const edit = (file, from, to) => ({ file, from, to });

export const SABOTAGES = {
  'stale-expiry': [edit('vfs/names', /\{ type: 'guardExpiry',[^}]*\},/, '')],
  'torn-read': [
    edit(
      'vfs/fs/versions',
      /checkFitsBuffer\(before\.size\);/,
      'return yield* readParts(session, node, start, before.size, 0, signal);',
    ),
  ],
  'refused-clear': [edit('partition/txn/intents', /(needsSlices\(steps, demand\) \{)/, '$1 return false;')],
  'late-snapshot': [edit('partition/engine', /this\.beforeChange\?\.\(\);/, '')],
  'torn-head': [edit('lookup/head', /return cache\.consistently\(/, 'return ((query) => query())(')],
  'expiry-follows-a-file': [edit('vfs/names', /crossing === undefined \? entry :/, 'true ? entry :')],
  'rename-does-nothing': [edit('vfs/fs/posix', /yield\* session\.names\.confirm\(.*\);/, ';')],
  'write-skew': [edit('vfs/transaction/read-set', /forCommit && write\?\.ifVersion !== undefined/, 'forCommit')],
  phantoms: [edit('partition/txn/expectations', /found !== count/, 'false')],
  'unconfirmed-reads': [edit('vfs/transaction/read-set', /(keysHoldInCache\(newest\) \{)/, '$1 return true;')],
  'reused-inode': [edit('partition/txn/steps', /inode\.flags \|= InodeFlag\.renamed/, '')],
};

let edits;

export function initialize(name) {
  edits = SABOTAGES[name];
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  const { pathname } = new URL(url);
  let { source } = loaded;
  for (const { file, from, to } of edits.filter((one) => pathname.endsWith(`/dist/${one.file}.js`))) {
    if (!from.test(String(source))) throw new Error(`${from} no longer matches ${file}: update the sabotage`);
    source = String(source).replace(from, to);
  }
  return { ...loaded, source };
}
