/** One copy of a tenant, as the thread that runs the experiment sees it. */

import { Piscina } from 'piscina';
import { coded, messageOf } from '#dist/base/errors.js';
import type { PlannedTenant } from './plan.js';
import type { Answer, Steps } from './tenant-thread.js';

export class TenantThread {
  readonly tenant: PlannedTenant;
  /** Which of the tenant's copies it is. */
  readonly copy: number;
  readonly #pool = new Piscina({
    filename: new URL('tenant-thread.js', import.meta.url).href,
    minThreads: 1,
    maxThreads: 1,
    atomics: 'disabled',
    execArgv: [],
    recordTiming: false,
  });
  /** Thrown on the thread between two steps, which ends it. */
  #crash: unknown;

  constructor(tenant: PlannedTenant, copy: number) {
    this.tenant = tenant;
    this.copy = copy;
    this.#pool.on('error', (error) => (this.#crash ??= error));
  }

  async take<Step extends keyof Steps>(
    step: Step,
    ...[task]: Parameters<Steps[Step]>
  ): Promise<Awaited<ReturnType<Steps[Step]>>> {
    const answer: Answer<never> = await (this.#crash
      ? Promise.reject(this.#crash)
      : this.#pool.run({ step, task })
    ).catch((error) => ({ failure: { message: messageOf(error) } }));
    if ('value' in answer) return answer.value;
    throw coded(answer.failure.code ?? 'ECHILD', `tenant '${this.tenant.name}': ${answer.failure.message}`);
  }

  end(): Promise<void> {
    return this.#pool.destroy();
  }
}
