/** Shows on standard error what a benchmark is doing: a bar on a terminal, a line per cell elsewhere. */

import { SingleBar } from 'cli-progress';

export class Progress {
  readonly #bar?: SingleBar;

  constructor(label: string, steps: number) {
    if (!process.stderr.isTTY) {
      console.error(`${label} ...`);
      return;
    }
    this.#bar = new SingleBar({ format: '{bar} {label} {step}', barsize: 20, clearOnComplete: true });
    this.#bar.start(steps, 0, { label, step: '' });
  }

  /** Draws at once, because a synchronous step would keep the bar's timer from running. */
  show(done: number, step = ''): void {
    this.#bar?.update(done, { step });
    this.#bar?.render();
  }

  stop(): void {
    this.#bar?.stop();
  }
}
