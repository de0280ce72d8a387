/** `bladefs snapshot create|list|rollback|delete`. */
import type { Command } from 'commander';
import { command, forEachOperand } from '../command.js';
import { formatBytes, formatTime, table } from '../format.js';
import { print, printJson, shown } from '../output.js';
import { withStore } from '../store.js';

interface Flags {
  json?: boolean;
}

async function create(dir: string, name: string, { json }: Flags): Promise<void> {
  const made = await withStore(dir, 'write', (store) => store.snapshots.create(name));
  await (json ? printJson(made) : print(`Took the snapshot ${shown(name)}, as of ${formatTime(made.timeMs)}.`));
}

async function list(dir: string, { json }: Flags): Promise<void> {
  const snapshots = await withStore(dir, 'read', (store) => store.snapshots.list());
  const rows = snapshots.map(({ name, timeMs, heldBytes }) => [name, formatTime(timeMs), formatBytes(heldBytes)]);
  await (json ? printJson(snapshots) : print(table(['snapshot', 'taken', '>holds'], rows)));
}

async function rollback(dir: string, name: string, { json }: Flags): Promise<void> {
  await withStore(dir, 'write', (store) => store.snapshots.rollback(name));
  await (json ? printJson({ name }) : print(`Rolled ${shown(dir)} back to ${shown(name)}.`));
}

async function remove(dir: string, names: string[], { json }: Flags): Promise<void> {
  const removed: string[] = [];
  await withStore(dir, 'write', (store) =>
    forEachOperand(names, async (name) => {
      await store.snapshots.delete(name);
      removed.push(name);
    }),
  );
  if (json) await printJson({ removed });
}

export function register(program: Command): void {
  const snapshot = command(program, 'snapshot', {
    group: 'Stores',
    summary: 'keep the store as it is now, or go back to that',
    details: 'To read one, give --snapshot <name> to ls, cat, du, cp, get, keys, export, backup or mount.',
    examples: ['bladefs snapshot create ./data monday', 'bladefs ls ./data / --snapshot monday'],
  });

  command(snapshot, 'create <store> <name>', {
    summary: 'take a named snapshot',
    details: 'It copies nothing, and takes space only as the store changes.',
    examples: ['bladefs snapshot create ./data monday'],
  })
    .option('--json', 'print its name and its instant as JSON')
    .action(create);

  command(snapshot, 'list <store>', {
    summary: 'list the snapshots, the oldest first',
    details: 'A snapshot holds what it has and the store no longer does. Those that share a block each count it.',
    examples: ['bladefs snapshot list ./data'],
  })
    .option('--json', 'print JSON, in bytes')
    .action(list);

  command(snapshot, 'rollback <store> <name>', {
    summary: 'put the whole store back as it was',
    details: 'Every change since is lost, unless a later snapshot has it. All snapshots stay.',
    examples: ['bladefs snapshot create ./data before-rollback', 'bladefs snapshot rollback ./data monday'],
  })
    .option('--json', 'print its name as JSON')
    .action(rollback);

  command(snapshot, 'delete <store> <names...>', {
    summary: 'delete snapshots, and free what only they hold',
    examples: ['bladefs snapshot delete ./data monday'],
  })
    .option('--json', 'print the names of those deleted as JSON')
    .action(remove);
}
