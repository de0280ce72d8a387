/** A progress bar on standard error, drawn only on a terminal and gone when the work ends. */
import { performance } from '../base/timers.js';
import { formatBytes, formatCount } from './format.js';

const BAR_CHARACTERS = 24;

/** Reports how much is done, and of how much where that is known. Cheap enough to call for every item. */
export type ReportProgress = (done: number, total?: number) => void;

export function showsProgress(): boolean {
  return process.stderr.isTTY && process.env.TERM !== 'dumb';
}

/** `unit` is `'bytes'`, or a plural noun such as `'files'`. */
export async function withProgress<T>(
  label: string,
  unit: string,
  work: (report: ReportProgress) => Promise<T>,
): Promise<T> {
  if (!showsProgress()) return work(() => {});
  const { SingleBar } = await import('cli-progress');
  const startMs = performance.now();
  const amount = (value: number) => (unit === 'bytes' ? formatBytes(value) : `${formatCount(value)} ${unit}`);
  let done = 0;
  let total = 0;

  function line(): string {
    const seconds = (performance.now() - startMs) / 1000;
    const rate = done > 0 && seconds > 0.2 ? `  ${amount(done / seconds)}/s` : '';
    if (total <= 0) return `${label}  ${amount(done)}${rate}`;
    const share = Math.min(1, done / total);
    const filled = '█'.repeat(Math.round(share * BAR_CHARACTERS)).padEnd(BAR_CHARACTERS, '░');
    return `${label}  ${filled} ${Math.floor(share * 100)}%  ${amount(done)} of ${amount(total)}${rate}`;
  }

  // Neither the cursor nor line wrapping is switched off, so a killed command leaves the terminal as it found it.
  const bar = new SingleBar({ format: line, stream: process.stderr, linewrap: true, clearOnComplete: true });
  bar.start(1, 0);
  try {
    return await work((nowDone, nowTotal = total) => {
      done = nowDone;
      total = nowTotal;
      bar.update(0);
    });
  } finally {
    bar.stop();
  }
}
