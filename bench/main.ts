/** `npm run bench`, and the script of each benchmark that gets a process of its own. */

import { Command } from 'commander';
import { codeOf, messageOf } from '#dist/base/errors.js';
import { declareBenchFlags } from '#dist/cli/bench-flags.js';
import { benchCommand, COMMAND } from './command.js';

try {
  await declareBenchFlags(new Command(COMMAND).argument('[names...]', 'benchmarks to run, or "all"'))
    .action(benchCommand)
    .parseAsync();
} catch (error) {
  console.error(
    ['EINVAL', 'ENOENT', 'EISDIR', 'EACCES'].includes(codeOf(error) ?? '') ? `error: ${messageOf(error)}` : error,
  );
  // A failed trial may have left callers or threads running.
  process.exit(1);
}
