/** The commands that keep a store open for other programs: serve and mount. */
import { once } from 'node:events';
import type { Command } from 'commander';
import { command, interruption } from '../command.js';
import { print, shown, toJson } from '../output.js';
import { withOwnStore } from '../store.js';

function serve(dir: string, { json }: { json?: boolean }): Promise<void> {
  const stop = interruption();
  const serving = async (): Promise<void> => {
    await print(json ? toJson({ store: dir, pid: process.pid }) : `Serving ${shown(dir)}. Press Ctrl-C to stop.`);
    if (!stop.aborted) await once(stop, 'abort');
  };
  return withOwnStore(dir, 'write', serving, { serve: true });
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
}
