/** The flags that `bladefs bench` and `npm run bench` share. */
import type { Command } from 'commander';

export interface BenchFlags {
  scenario?: string;
  set?: string[];
  rounds?: string;
  only?: string[];
  with?: string[];
  without?: string[];
  build?: string;
  beside?: string;
  prime?: string;
  dir?: string;
  out: string;
  page: string;
  strict?: boolean;
  limit?: string;
  json?: boolean;
}

export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
const commaList = (value: string, earlier: string[] = []): string[] => [...earlier, ...value.split(',')];

export function declareBenchFlags(command: Command): Command {
  return command
    .option('--scenario <file>', 'fields that replace those of config/bench/<name>.json, or a variant such as "full"')
    .option('--set <field=value>', 'replace one field, as in put.seconds=2 (repeatable)', repeated)
    .option('--rounds <n>', 'rounds for each cell')
    .option('--only <cells>', 'run only these cells, as in put/4KiB/x64/cold,space', commaList)
    .option('--with <contenders>', 'run only these beside bladefs, as in peers or sqlite,view', commaList)
    .option('--without <contenders>', 'leave these out, as in files,watcher', commaList)
    .option('--build <path>', 'measure another build of bladefs: its folder, or its dist/index.js')
    .option('--beside <path>', 'run another build of bladefs as one more contender')
    .option('--prime <size>', "touch and free this much of the host's memory before each turn")
    .option('--dir <directory>', 'a directory on the disk to measure (default: the results directory)')
    .option('--out <directory>', 'the results directory', 'bench-results')
    .option('--page <file>', 'the page that "docs" copies saved figures into', 'docs/benchmarks.md')
    .option('--limit <seconds>', 'stop a benchmark that takes longer, and go on to the next')
    .option('--strict', 'exit with 1 if a target is missed, or if "compare" finds a difference')
    .option('--json', 'print the result as JSON; for several benchmarks, a list of them');
}
