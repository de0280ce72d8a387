/** The commands that run benchmarks and experiments. Their work is in bench/, which the package ships compiled. */
import type { Command } from 'commander';
import { declareBenchFlags, repeated } from '../bench-flags.js';
import { command, hostPath, reportFailure } from '../command.js';

function actionOf(file: string, name: string): (...given: unknown[]) => Promise<void> {
  return async (...given) => {
    try {
      await (await import(new URL(`../../../build/bench/${file}`, import.meta.url).href))[name](...given);
    } catch (error) {
      reportFailure(error);
      // A failed measurement may have left callers or threads running.
      process.exit();
    }
  };
}

export function register(program: Command): void {
  const bench = command(program, 'bench [names...]', {
    group: 'Diagnosis',
    summary: 'run the built-in benchmarks, or compare two saved results',
    details:
      'With no name it lists them; "all" runs every one. A run prints its tables, and saves them as JSON and as a page. ' +
      '"compare" takes two such JSON files, or two of an experiment, and says what differs by more than the noise.',
    examples: ['bladefs bench kfsmark --dir /mnt/disk', 'bladefs bench compare before.json after.json'],
  });
  declareBenchFlags(bench).action(actionOf('command.js', 'benchCommand'));

  command(program, 'experiment [file]', {
    group: 'Diagnosis',
    summary: 'run your own tenants alone and together, on each setup',
    details:
      'The file is YAML or JSON, or the name of a shipped study; with neither, the studies are listed. ' +
      'A run prints its table, and saves JSON, CSV and a page. Ctrl-C removes the stores and keeps what was finished.',
    examples: [
      'bladefs experiment noisy-neighbour --html report.html',
      'bladefs experiment mine.yaml --set seconds=10',
    ],
  })
    .option('--set <field=value>', 'replace one field, as in tenants.upload.callers=4 (repeatable)', repeated)
    .option('--rounds <n>', 'how often to repeat each setup')
    .option('--dir <directory>', 'a directory on the disk to measure (default: the results directory)', hostPath)
    .option('--out <directory>', 'the results directory', hostPath, 'bench-results')
    .option('--html <file>', 'write the page to this file', hostPath)
    .option('--csv <file>', 'write the figures to this file', hostPath)
    .option('--json', 'print the result as JSON')
    .option('--check', 'check the file, say what it would take, and run nothing')
    .option('--schema', 'print the JSON Schema of experiment files')
    .action(actionOf('lab/command.js', 'experimentCommand'));
}
