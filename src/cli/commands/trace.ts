/** The command that records or reads an I/O trace, and shows it. */

import { stat, writeFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { coded, messageOf } from '../../base/errors.js';
import type { IoTrace } from '../../protocol/io-trace.js';
import { command, durationMs, interruption, usageError } from '../command.js';
import { counted, formatBytes, formatCount, formatMs, table } from '../format.js';
import { type Input, openInput } from '../input.js';
import { print, toJson } from '../output.js';
import { withServedStore } from '../store.js';

interface Flags {
  for?: number;
  html?: string;
  json?: boolean;
}

const DEFAULT_MS = 5000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

function record(dir: string, forMs: number): Promise<IoTrace> {
  return withServedStore(dir, async (store) => {
    const recording = await store.trace();
    // Ctrl-C ends the recording early, and keeps it.
    await sleep(Math.min(forMs, LONGEST_TIMER_MS), undefined, { signal: interruption() }).catch(() => undefined);
    return recording.stop();
  });
}

async function parsed(input: Input): Promise<unknown> {
  const { decodeText } = await import('../../tools/data-file.js');
  const text = decodeText(await buffer(input.chunks), input.name);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw coded('EINVAL', `${input.name} is not an I/O trace: ${messageOf(error)}`);
  }
}

async function trace(source: string, flags: Flags): Promise<void> {
  const { checkTrace, summariseTrace, tracePage } = await import('../../tools/trace-page.js');
  if (flags.html === '-' && flags.json) throw usageError('with --json, give --html a file');
  const isStore = source !== '-' && (await stat(source)).isDirectory();
  if (!isStore && flags.for !== undefined) throw usageError('--for needs a store, not a recorded trace');
  const input = isStore ? undefined : await openInput(source);
  const recorded = input ? checkTrace(await parsed(input), input.name) : await record(source, flags.for ?? DEFAULT_MS);
  if (flags.html === '-') return print(tracePage(recorded));
  if (flags.html !== undefined) await writeFile(flags.html, tracePage(recorded));
  if (flags.json) return print(toJson(recorded));
  const rows = summariseTrace(recorded).map(({ stream, requests, bytes, queue, service, deadlineMisses }) => [
    stream,
    formatCount(requests),
    formatBytes(bytes),
    ...[queue.meanMs, queue.p99Ms, service.meanMs, service.p99Ms].map(formatMs),
    formatCount(deadlineMisses),
  ]);
  const lost = recorded.dropped > 0 ? `; ${counted(recorded.dropped, 'earlier event')} did not fit` : '';
  await print(`${counted(recorded.events.length, 'event')} in ${formatMs(recorded.durationMs)}${lost}`);
  const headings = ['stream', '>requests', '>data', '>queue', '>p99', '>service', '>p99', '>missed'];
  if (rows.length > 0) await print(table(headings, rows));
}

export function register(program: Command): void {
  command(program, 'trace <source>', {
    group: 'Diagnosis',
    summary: "show each stream's I/O, and draw it as a page",
    details:
      'The source is a store that some process serves, which is then recorded, or a JSON file saved from store.trace() ' +
      'or --json; - is standard input. The page is self-contained: offset against time by stream, queue and service time, missed deadlines.',
    examples: ['bladefs trace ./data --for 10s --html trace.html', 'bladefs trace trace.json --html trace.html'],
  })
    .option('--for <time>', 'how long to record (default: 5s); Ctrl-C ends it early', durationMs)
    .option('--html <file>', 'write the page to this file; - is standard output')
    .option('--json', 'print every event as JSON')
    .action(trace);
}
