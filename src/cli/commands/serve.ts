/** The commands that keep a store open for other programs: serve and mount. */
import { once } from 'node:events';
import type { Command } from 'commander';
import { messageOf } from '../../base/errors.js';
import { command, interruption, reportFailure } from '../command.js';
import { print, shown, toJson, warn } from '../output.js';
import { SNAPSHOT_OPTION, type SnapshotFlag, withOwnStore, withStore } from '../store.js';

interface MountFlags extends SnapshotFlag {
  readOnly?: boolean;
  allowOther?: boolean;
  json?: boolean;
}

function serve(dir: string, { json }: { json?: boolean }): Promise<void> {
  const stop = interruption();
  const serving = async (): Promise<void> => {
    await print(json ? toJson({ store: dir, pid: process.pid }) : `Serving ${shown(dir)}. Press Ctrl-C to stop.`);
    if (!stop.aborted) await once(stop, 'abort');
  };
  return withOwnStore(dir, 'write', serving, { serve: true });
}

async function mount(dir: string, folder: string, flags: MountFlags): Promise<void> {
  const { snapshot, allowOther, json } = flags;
  const readOnly = flags.readOnly === true || snapshot !== undefined;
  (await import('../../adapters/fuse/binding.js')).requireBinding();
  const { prepareMountpoint } = await import('../../adapters/fuse/mountpoint.js');
  const { runMount } = await import('../../adapters/fuse/mount.js');
  const mountpoint = await prepareMountpoint(folder);
  const ending = new AbortController();
  const end = (): void => ending.abort();
  interruption().addEventListener('abort', end);
  process.once('SIGHUP', end);
  const greeting = json
    ? toJson({ store: dir, mountpoint, pid: process.pid })
    : `Mounted ${shown(dir)} on ${shown(folder)}. Press Ctrl-C to unmount.`;
  await withStore(
    dir,
    readOnly ? 'read' : 'write',
    async (store) => {
      store.session.onClose(end);
      await runMount(snapshot === undefined ? store : await store.snapshots.open(snapshot), mountpoint, {
        readOnly,
        allowOther,
        signal: ending.signal,
        onMounted: () => process.stdout.write(`${greeting}\n`),
        onError: (error, path) => warn(`${path}: ${messageOf(error)}`),
      });
      // Fails, with the cause, if the mount ended because the process that served the store did.
      await store.sync();
    },
    { serve: !readOnly },
  ).catch(reportFailure);
  // The FUSE binding would keep the process alive.
  process.exit();
}

export function register(program: Command): void {
  command(program, 'serve <store>', {
    group: 'Stores',
    summary: 'keep a store open for other processes',
    details: 'Until it is interrupted, other commands and connect(dir) in programs of the same user share the store.',
    examples: ['bladefs serve ./data &', 'bladefs ls ./data /'],
  })
    .option('--json', 'say that it is serving as JSON')
    .action(serve);

  command(program, 'mount <store> <folder>', {
    group: 'Stores',
    summary: 'show a store as a folder, through FUSE',
    details: 'It runs until it is interrupted or unmounted, and needs the optional package @cocalc/fuse-native.',
    examples: ['bladefs mount ./data /mnt/data', 'bladefs mount ./data /mnt/data --read-only --allow-other'],
  })
    .option('--read-only', 'refuse every change')
    .option(...SNAPSHOT_OPTION)
    .option('--allow-other', 'let other users in, as far as modes allow')
    .option('--json', 'say that it is mounted as JSON')
    .action(mount);
}
