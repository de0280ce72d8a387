/** The commands for a store that may be damaged: check and salvage. */
import type { Command } from 'commander';
import { codeOf, messageOf } from '../../base/errors.js';
import type { CheckReport } from '../../vfs/check.js';
import { command, ExitCode, interruption } from '../command.js';
import { counted, formatBytes } from '../format.js';
import { print, printJson, shown, writeAll } from '../output.js';
import { withProgress } from '../progress.js';
import { whenAlone, withStore } from '../store.js';

async function checkAt(dir: string): Promise<CheckReport> {
  try {
    return await withStore(dir, 'read', async (store) => {
      const totalBytes = (await store.stats()).partitions.reduce(
        (sum, { space }) => sum + (space ? space.usedBytes + space.snapshotBytes : 0),
        0,
      );
      return withProgress('Checking', 'bytes', (report) =>
        store.check({ signal: interruption(), onProgress: ({ checkedBytes }) => report(checkedBytes, totalBytes) }),
      );
    });
  } catch (error) {
    // A store too damaged to open is a finding, and not a failure of the command.
    if (codeOf(error) !== 'ECORRUPT') throw error;
    return { ok: false, problems: [{ message: messageOf(error) }], checkedBytes: 0 };
  }
}

async function check(dir: string, flags: { json?: boolean }): Promise<void> {
  const report = await checkAt(dir);
  const { ok, problems, checkedBytes } = report;
  if (!ok) process.exitCode = ExitCode.failed;
  if (flags.json) return printJson(report);
  await writeAll(
    problems.map(({ path, ino, partition, message }) => {
      const subject = path ?? (ino === undefined ? partition && `partition '${partition}'` : `inode ${ino}`);
      return `${shown(subject ? `${subject}: ${message}` : message)}\n`;
    }),
  );
  const advice = `${counted(problems.length, 'problem')}. "bladefs salvage" copies out all that can be read`;
  await print(`Checked ${formatBytes(checkedBytes)}: ${ok ? 'no problems' : advice}.`);
}

async function salvage(dir: string, target: string, flags: { json?: boolean }): Promise<void> {
  const tool = await import('../../tools/salvage/salvage.js');
  const report = await withProgress('Salvaging', 'bytes', (progress) =>
    whenAlone(dir, () =>
      tool.salvage(dir, target, { signal: interruption(), onProgress: ({ bytes }) => progress(bytes) }),
    ),
  );
  const { files, directories, bytes, losses } = report;
  if (losses.length > 0) process.exitCode = ExitCode.failed;
  if (flags.json) return printJson(report);
  await writeAll(
    losses.map(({ path, message, savedAs }) => {
      const line =
        path === undefined && savedAs ? `${savedAs}: ${message}` : [path, message].filter(Boolean).join(': ');
      return `${shown(path && savedAs ? `${line}; the rest is in ${savedAs}` : line)}\n`;
    }),
  );
  const copied = `${counted(files, 'file')} and ${counted(directories, 'directory', 'directories')}`;
  const lost = losses.length === 0 ? 'nothing was lost' : counted(losses.length, 'loss', 'losses');
  await print(`Copied ${copied} (${formatBytes(bytes)}) to ${shown(target)}; ${lost}.`);
}

export function register(program: Command): void {
  command(program, 'check <store>', {
    group: 'Diagnosis',
    summary: 'verify the structure and every checksum, and name what is damaged',
    details:
      'A closed store is opened read-only. A served store is checked while it runs, and its mirrors are healed.\n' +
      'The exit code is 1 if there are problems.',
    examples: ['bladefs check ./data', 'bladefs check ./data --json'],
  })
    .option('--json', 'print the report as JSON')
    .action(check);

  command(program, 'salvage <store> <new>', {
    group: 'Diagnosis',
    summary: 'copy all that can be read of a damaged store into a new one',
    details:
      'The original must be closed, and is never written to. A file keeps its path only if all of it is sound;\n' +
      'parts of files, and files whose names are lost, go to /lost+found. The exit code is 1 if anything was lost.',
    examples: ['bladefs salvage ./data ./data-saved'],
  })
    .option('--json', 'print the report as JSON')
    .action(salvage);
}
