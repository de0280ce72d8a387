/** The backup command. */
import type { Command } from 'commander';
import { command, interruption } from '../command.js';
import { formatBytes, formatTime } from '../format.js';
import { print, printJson, shown } from '../output.js';
import { withProgress } from '../progress.js';
import { SNAPSHOT_OPTION, type SnapshotFlag, withStore } from '../store.js';

async function backup(
  dir: string,
  target: string,
  { json, snapshot }: SnapshotFlag & { json?: boolean },
): Promise<void> {
  const signal = interruption();
  const result = await withStore(dir, 'read', (store) =>
    withProgress('Backing up', 'bytes', (report) =>
      store.backup(target, { snapshot, signal, onProgress: ({ bytes, totalBytes }) => report(bytes, totalBytes) }),
    ),
  );
  const time = formatTime(result.timeMs);
  await (json ? printJson(result) : print(`Copied ${formatBytes(result.bytes)} to ${shown(target)}, as of ${time}.`));
}

export function register(program: Command): void {
  command(program, 'backup <store> <folder>', {
    group: 'Stores',
    summary: 'copy a store as of one instant, while it is in use',
    details:
      'The folder must be new or empty. The copy is a store of its own: to restore it, open it or move it into place.',
    examples: ['bladefs backup ./data /backups/monday', 'bladefs ls /backups/monday /'],
  })
    .option('--json', 'print the size and the instant as JSON')
    .option(...SNAPSHOT_OPTION)
    .action(backup);
}
