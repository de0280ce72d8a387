/** Measures contenders cold and warm, each in a process of its own, so that none inherits compiled code or a heap. */

import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { coded, messageOf } from '#dist/base/errors.js';
import { type Figure, figureOf } from './figures.js';
import { flushHost, letThreadsFinish } from './host.js';
import type { Phase } from './result.js';
import { mapValues, type Run } from './run.js';
import type { Answer, Metrics, Subject, SubjectTask } from './subject.js';

export interface Entrant<Task> {
  task: Task;
  /** Added to its process's environment. */
  env?: Record<string, string>;
  /** Takes no part in the warm rounds. */
  staysCold?: boolean;
}

/** By contender, then by metric. */
export type Standings = Record<string, Record<string, Figure>>;

export interface Contest<Task> {
  label: string;
  /** Its default export is an `OpenSubject<Task>`. */
  module: URL;
  /** If the first of them lacks the call to measure, nobody runs. */
  entrants: Record<string, Entrant<Task>>;
  phases: Phase[];
  /** Whether a contender runs in a round after the first, given the figures so far. Default: all do. */
  goesOn?(name: string, turn: { phase: Phase; round: number; standings: Standings }): boolean;
}

class SubjectProcess {
  readonly #name: string;
  readonly #directory: string;
  readonly #child: ChildProcess;
  readonly #exited: Promise<unknown[]>;

  constructor(name: string, task: SubjectTask, env?: Record<string, string>) {
    this.#name = name;
    this.#directory = task.directory;
    this.#child = fork(new URL('subject.js', import.meta.url), [JSON.stringify(task)], {
      env: { ...process.env, ...env },
      serialization: 'advanced',
    });
    this.#exited = once(this.#child, 'exit');
  }

  async take<Value = Metrics>(step: keyof Subject | 'open'): Promise<Value> {
    // A failure to send shows as the exit that caused it.
    this.#child.send(step, () => {});
    const died = this.#exited.then(([status, signal]) => [{ error: `its process ended with ${signal ?? status}` }]);
    const [answer] = (await Promise.race([once(this.#child, 'message'), died])) as [Answer];
    if ('error' in answer) throw coded('ECHILD', `${this.#name}: ${messageOf(answer.error)}`, answer.error);
    return answer.value as Value;
  }

  /** No contender pays for the background work and the writes of the one before. */
  async rest(): Promise<void> {
    await letThreadsFinish(this.#child.pid);
    await flushHost(this.#directory);
  }

  /** It exits by itself on the disconnect, which lets `--cpu-prof` write its file. */
  async end(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), EXIT_PATIENCE_MS);
    await this.#exited;
    clearTimeout(timer);
    await rm(this.#directory, { recursive: true, force: true });
  }
}

const EXIT_PATIENCE_MS = 5000;

/**
 * The processes of the first cold round go on to be warmed up, and take turns at the warm rounds. Every later cold
 * round starts new ones. Each round begins with another contender, so that drift hits all alike.
 */
export async function coldAndWarm<Task>(run: Run, contest: Contest<Task>): Promise<Map<Phase, Standings>> {
  const { label, module, entrants, phases, goesOn = () => true } = contest;
  const samples: Record<Phase, Record<string, Metrics[]>> = { cold: {}, warm: {} };
  const live = new Map<string, SubjectProcess>();
  const wantsCold = phases.includes('cold');
  const goesWarm = (name: string) => phases.includes('warm') && !entrants[name].staysCold;
  let names = Object.keys(entrants).filter((name) => wantsCold || goesWarm(name));

  const standingsOf = (phase: Phase): Standings =>
    mapValues(samples[phase], (all) => mapValues(all[0], (_, metric) => figureOf(all.map((one) => one[metric]))));

  function record(phase: Phase, name: string, metrics: Metrics): void {
    samples[phase][name] = [...(samples[phase][name] ?? []), metrics];
  }

  function turnsOf(phase: Phase, round: number): string[] {
    const turn = { phase, round, standings: standingsOf(phase) };
    const taking = names.filter((name) => (phase === 'cold' || goesWarm(name)) && (round === 0 || goesOn(name, turn)));
    return taking.map((_, place) => taking[(round + place) % taking.length]);
  }

  async function coldRound(round: number, show: (name: string) => void): Promise<void> {
    await flushHost(await run.directory());
    for (const name of turnsOf('cold', round)) {
      show(name);
      run.prime();
      const { task, env } = entrants[name];
      const subject = new SubjectProcess(name, { module: module.href, directory: await run.directory(), task }, env);
      live.set(name, subject);
      if (await subject.take<boolean>('open')) {
        record('cold', name, await subject.take('cold'));
        if (round === 0 && goesWarm(name)) await subject.take('warmUp');
        await subject.rest();
        continue;
      }
      console.error(`${label}: ${name} lacks this call, and is left out`);
      live.delete(name);
      await subject.end();
      names = name === names[0] ? [] : names.filter((other) => other !== name);
      if (names.length === 0) return;
    }
  }

  async function warmRound(round: number, show: (name: string) => void): Promise<void> {
    for (const name of turnsOf('warm', round)) {
      show(name);
      run.prime();
      const subject = live.get(name)!;
      record('warm', name, await subject.take('warm'));
      await subject.rest();
    }
  }

  async function endAll(): Promise<void> {
    await Promise.all([...live.values()].map((subject) => subject.end()));
    live.clear();
  }

  const coldRounds = wantsCold ? run.rounds : 1;
  const warmRounds = phases.includes('warm') ? run.rounds : 0;
  await run.step(label, coldRounds + warmRounds, async (progress) => {
    let done = 0;
    const shown = (phase: Phase) => (name: string) => progress.show(done, `(${phase}, ${name})`);
    try {
      for (let round = 0; round < coldRounds; round++) {
        await coldRound(round, shown('cold'));
        done++;
        for (let warm = 0; round === 0 && warm < warmRounds; warm++, done++) await warmRound(warm, shown('warm'));
        await Promise.all([...live.values()].map((subject) => subject.take('finish')));
        await endAll();
      }
    } finally {
      await endAll();
    }
  });
  return new Map(names.length > 0 ? phases.map((phase) => [phase, standingsOf(phase)]) : []);
}
