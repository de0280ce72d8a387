/** The best layout that capacities allow, were files cut into blocks and placed with hindsight: a bound on any real one. */
import type { QosLevels } from '#dist/base/settings.js';
import { cheapestLayout } from '#dist/qos/flows.js';
import { levelOf } from '#dist/qos/score.js';

export interface Demand {
  wants: QosLevels;
  blocks: number;
}

export interface Space {
  delivers: QosLevels;
  blocks: number;
}

/** The highest share of blocks × attributes that can be matched. */
export function bestMatched(demands: Demand[], spaces: Space[]): number {
  // Everything starts on one more, imaginary partition, which is dearer than any other.
  const supplies = demands.map(({ wants, blocks }) => {
    const wanted = Object.entries(wants);
    const misses = spaces.map(
      ({ delivers }) => wanted.filter(([name, level]) => levelOf(delivers, name) !== level).length,
    );
    return { partition: spaces.length, blocks, costs: [...misses, wanted.length + 1], attributes: wanted.length };
  });
  const solving = cheapestLayout(supplies, [...spaces.map(({ blocks }) => blocks), 0]);
  let step = solving.next();
  while (!step.done) step = solving.next();

  let [missed, asked] = [0, 0];
  for (const [index, { blocks, costs, attributes }] of supplies.entries()) {
    asked += blocks * attributes;
    missed += step.value[index].reduce((sum, placed, at) => sum + placed * costs[at], 0);
  }
  return 1 - missed / asked;
}
