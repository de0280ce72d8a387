/**
 * Ways to break each crash rule on purpose, to show that the simulator can fail. Each is an edit of one compiled file,
 * made as it is loaded, so the product has no switch for it. This file is also the loader hook that does so.
 */

const sabotage = (rule, scenario, file, from, to) => ({ rule, scenario, file, from, to });

export const SABOTAGES = {
  'reuse-freed-blocks': sabotage(
    1,
    'cuts',
    'allocator/allocator',
    /(retire\(block, count\) \{)/,
    '$1 return this.unclaim(block, count);',
  ),
  'move-a-changed-file': sabotage(1, 'moves', 'partition/txn/steps', /!isDeepStrictEqual\(/, 'false && $&'),
  'overwrite-pages': sabotage(1, 'cuts', 'tree/tree', /Math\.max\(this\.#checkpointed, generation\)/, 'generation'),
  'trust-unsynced-data': sabotage(2, 'large-cuts', 'journal/scan', /!dataArrived\(device, body\)/, 'false'),
  'reuse-the-epoch': sabotage(3, 'cuts', 'partition/engine', /Math\.floor\(env\.random\(\) \* 2 \*\* 53\)/, '1'),
  'cut-every-gap': sabotage(4, 'journal-decay', 'journal/scan', /syncedSequence >= missing/, 'false'),
  'share-synced-blocks': sabotage(
    4,
    'cuts',
    'journal/journal',
    /this\.#head = roundUp\(this\.#head, BLOCK_BYTES\);/,
    '',
  ),
  'write-beside-a-sync': sabotage(4, 'cuts', 'journal/journal', /(noteSyncing\(\) \{\s*)this\.#endBlock\(\);/, '$1'),
  'retry-failed-syncs': sabotage(
    5,
    'failed-syncs',
    'partition/storage/counted-device',
    /this\.#device\.sync\(\);/,
    'try { $& } catch { $& }',
  ),
  'superblocks-together': sabotage(
    6,
    'superblocks',
    'partition/storage/storage',
    /(write\(encoded, .*;)\s*(this\.#device\.sync\(\);)\s*\}/,
    '$1 } $2',
  ),
  'superblock-before-pages': sabotage(
    6,
    'superblocks',
    'partition/storage/storage',
    /this\.#device\.sync\(\);(\s*const \{ root \})/,
    '$1',
  ),
  'open-without-sync': sabotage(
    7,
    'superblocks',
    'partition/storage/recovery',
    /device\.sync\(\);(\s*const \{ superblock)/,
    '$1',
  ),
  'keep-stale-superblock': sabotage(
    7,
    'superblocks',
    'partition/storage/recovery',
    /staleBlock !== undefined/,
    'false',
  ),
  'create-in-place': sabotage(
    8,
    'creation',
    'device/file',
    /(format\(device\);\s*device\.sync\(\);)(\s*renameWithoutReplacing\(.*;)/,
    '$2 $1',
  ),
  'skip-directory-sync': sabotage(8, 'creation', 'device/file', /syncDirectory\(dirname\(path\)\);/, ''),
  'no-reserve': sabotage(
    9,
    'full',
    'partition/namespace/space',
    /\(frees \? this\.#keptFromDeletes : this\.reserveBlocks\)/,
    '0',
  ),
  'unsynced-intents': sabotage(
    'atomicity',
    'across',
    'protocol/messages',
    /(prepare: \{ writes: true, posts: 'shut', answer:) 'synced'/,
    "$1 'written'",
  ),
  'unsynced-own-intent': sabotage('atomicity', 'across', 'partition/txn/coordinator', /yield\* wait\(synced\);/, ''),
  'unsynced-decisions': sabotage(
    'atomicity',
    'moves',
    'partition/txn/coordinator',
    /yield\* wait\(engine\.synced\(\)\);(\s*yield\* this\.settling\.finish)/,
    '$1',
  ),
  'forgetful-participants': sabotage('atomicity', 'across', 'partition/txn/intents', /\(remembers \|\| /, '('),
  'commit-without-a-recount': sabotage(
    'atomicity',
    'across',
    'partition/txn/settling',
    /(heard\.includes\(undefined\)\)\s*return) 0/,
    '$1 2 ** 40',
  ),
  'tell-before-the-sync': sabotage(
    'atomicity',
    'across',
    'partition/txn/settling',
    /yield\* wait\(engine\.synced\(\)\);(\s*const outcomes)/,
    '$1',
  ),
  'settle-without-a-sync': sabotage(
    'atomicity',
    'across',
    'protocol/messages',
    /(settle: \{ writes: false, posts: 'shut', answer:) 'synced'/,
    "$1 'at once'",
  ),
  'reuse-frozen-blocks': sabotage(10, 'snapshots', 'allocator/allocator', /keeper\.reaches\(each\)/, 'false'),
  'rewrite-frozen-data': sabotage(
    10,
    'snapshots',
    'partition/namespace/contents',
    /!storage\.frozen\.reaches\(/,
    '!void (',
  ),
  'unpinned-snapshots': sabotage(10, 'snapshots', 'partition/storage/recovery', /catalog\.pin\(\);/, ';'),
  'unpinned-after-replay': sabotage(10, 'snapshots', 'partition/storage/recovery', /bodies\.length > 0/, 'false'),
  'unsynced-snapshots': sabotage(
    10,
    'snapshots',
    'partition/snapshots/instants',
    /yield\* wait\(engine\.synced\(\)\);/,
    '',
  ),
  'snapshot-of-some-parts': sabotage(10, 'snapshots', 'vfs/snapshots', /partitions\.every\(/, 'partitions.some('),
  'unsynced-rollback-votes': sabotage(
    10,
    'snapshots',
    'partition/snapshots/rollback',
    /yield\* wait\(engine\.synced\(\)\);/,
    '',
  ),
  'forget-a-rollback': sabotage(10, 'snapshots', 'partition/snapshots/rollback', /last\?\.id === id/, 'false'),
  'unconfirmed-reads': sabotage(
    'isolation',
    'transactions',
    'vfs/transaction/read-set',
    /\*confirm\(newest\) \{/,
    '$& return;',
  ),
  'forget-posts': sabotage('intake', 'posts', 'partition/intake', /if \(ring !== undefined\)/, 'if (false)'),
  'post-before-the-record': sabotage('intake', 'posts', 'partition/intake', /storage\.requireRecord\(\);/, ''),
  'change-beside-posts': sabotage('intake', 'posts', 'partition/engine', /this\.shutIntake\(\);/, 'this.catchUp();'),
  'unguarded-renames': sabotage('no cycles', 'across', 'vfs/names', /\.\.\.guards\.map/, '...[].map'),
};

let chosen;

export function initialize(name) {
  chosen = SABOTAGES[name];
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  if (!url.endsWith(`/dist/${chosen.file}.js`)) return loaded;
  const source = String(loaded.source);
  if (!chosen.from.test(source))
    throw new Error(`${chosen.from} no longer matches ${chosen.file}: update the sabotage`);
  return { ...loaded, source: source.replace(chosen.from, chosen.to) };
}
