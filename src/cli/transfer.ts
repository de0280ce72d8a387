/** What cp, import and export share: a tally that reports to the user, and its summary. */
import { formatSize } from '../base/units.js';
import { Tally, type TransferTotals } from '../tools/archive/entries.js';
import { ExitCode } from './command.js';
import { counted } from './format.js';
import { warn } from './output.js';

/** Names each entry that is left out. One that failed makes the command fail, once the rest are done. */
export function reportingTally(onBytes: (bytes: number) => void = () => {}): Tally {
  return new Tally({
    onProgress: ({ bytes }) => onBytes(bytes),
    onProblem({ path, message, failed }) {
      warn(failed ? `${path}: ${message}` : `${path}: skipped, as ${message}`);
      if (failed) process.exitCode = ExitCode.failed;
    },
  });
}

export function summary(verb: string, totals: TransferTotals): string {
  const parts = [`${counted(totals.files, 'file')} (${formatSize(totals.bytes)})`];
  if (totals.directories > 0) parts.push(counted(totals.directories, 'directory', 'directories'));
  if (totals.links > 0) parts.push(counted(totals.links, 'link'));
  const skipped = totals.skipped > 0 ? ` Skipped ${totals.skipped}.` : '';
  return `${verb} ${parts.join(', ')}.${skipped}${totals.failed > 0 ? ` Failed on ${totals.failed}.` : ''}`;
}
