/** `npm run simulate`: runs seeds until enough crashes or time have passed, or replays one seed with a trace. */
import { Command, InvalidArgumentError } from 'commander';
import { live } from './faults.js';
import { Simulation } from './simulation.js';

const MAX_FAILURES = 5;

function count(text) {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number.');
}

const options = new Command('npm run simulate --')
  .option('--from <seed>', 'the first seed', count, 1)
  .option('--crashes <count>', 'stop after this many crashes', count, 100_000)
  .option('--seconds <count>', 'stop after this long', count)
  .option('--seed <seed>', 'run this seed alone', count)
  .option('--trace', 'print every operation, request and call to a disk')
  .option('--json', 'print the totals as JSON')
  .parse()
  .opts();

const totals = { seeds: 0, failures: 0, crashes: 0 };
const tally = (name, amount = 1) => {
  totals[name] = (totals[name] ?? 0) + amount;
};
const trace = options.trace ? (line) => console.log(line.replace(/(.)\1{20,}/g, '$1…')) : undefined;
const endMs = performance.now() + (options.seconds ?? Number.POSITIVE_INFINITY) * 1000;
const first = options.seed ?? options.from;
const isDone = () =>
  options.seed !== undefined ||
  totals.crashes >= options.crashes ||
  totals.failures >= MAX_FAILURES ||
  performance.now() >= endMs;

do {
  const seed = first + totals.seeds++;
  try {
    new Simulation(seed, { tally, trace }).within(live);
  } catch (error) {
    totals.failures++;
    console.error(`\nseed ${seed}: ${error.stack.replace(/(.)\1{20,}/g, '$1…')}`);
    console.error(`replay it with: npm run simulate -- --seed ${seed} --trace`);
  }
  if (process.stderr.isTTY) process.stderr.write(`\rseed ${seed}, ${totals.crashes} crashes\x1b[K`);
} while (!isDone());

if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
if (options.json) console.log(JSON.stringify({ from: first, ...totals }));
else {
  console.log(`seeds ${first} to ${first + totals.seeds - 1}`);
  for (const name of Object.keys(totals).sort())
    console.log(`${totals[name].toLocaleString('en').padStart(12)}  ${name}`);
}
process.exitCode = totals.failures === 0 ? 0 : 1;
