/**
 * The cheapest layout that capacities allow if blocks could move one by one: a transportation problem, solved by
 * cancelling negative cycles. The graph has a node for each partition and one for free space, so its size does not
 * depend on the data.
 */

/** Blocks that are on one partition now and cost the same everywhere. */
export interface Supply {
  partition: number;
  blocks: number;
  /** Per block, by partition: whole numbers, or Infinity where they may not go. */
  costs: readonly number[];
}

interface Edge {
  from: number;
  to: number;
  cost: number;
  /** Whose blocks would move; -1 on the edges of the free-space node. */
  supply: number;
}

/** For each pair of partitions, the cheapest way to shift a block between them. */
function cheapestEdges(supplies: readonly Supply[], layout: number[][], free: number[]): Edge[] {
  const count = free.length;
  const best = new Map<number, Edge>();
  supplies.forEach(({ costs }, supply) => {
    for (let from = 0; from < count; from++) {
      if (layout[supply][from] === 0) continue;
      for (let to = 0; to < count; to++) {
        const cost = costs[to] - costs[from];
        const known = best.get(from * count + to)?.cost ?? Infinity;
        if (to !== from && cost < known) best.set(from * count + to, { from, to, cost, supply });
      }
    }
  });
  const edges = [...best.values()];
  for (let partition = 0; partition < count; partition++) {
    edges.push({ from: count, to: partition, cost: 0, supply: -1 });
    if (free[partition] > 0) edges.push({ from: partition, to: count, cost: 0, supply: -1 });
  }
  return edges;
}

/** Bellman-Ford from everywhere at once. */
function negativeCycle(edges: Edge[], nodes: number): Edge[] | undefined {
  const distance = new Array<number>(nodes).fill(0);
  const arrival = new Array<Edge>(nodes);
  let relaxed = -1;
  for (let round = 0; round < nodes; round++) {
    relaxed = -1;
    for (const edge of edges) {
      if (distance[edge.from] + edge.cost >= distance[edge.to]) continue;
      distance[edge.to] = distance[edge.from] + edge.cost;
      arrival[edge.to] = edge;
      relaxed = edge.to;
    }
    if (relaxed < 0) return undefined;
  }
  for (let step = 0; step < nodes; step++) relaxed = arrival[relaxed].from;
  const cycle = [arrival[relaxed]];
  for (let node = cycle[0].from; node !== relaxed; node = arrival[node].from) cycle.push(arrival[node]);
  return cycle;
}

/** Gives the blocks of each supply by partition. It yields now and then, so that its caller can pause. */
export function* cheapestLayout(
  supplies: readonly Supply[],
  freeBlocks: readonly number[],
): Generator<void, number[][]> {
  const free = [...freeBlocks];
  const layout = supplies.map(({ partition, blocks }) => free.map((_, at) => (at === partition ? blocks : 0)));
  for (;;) {
    const cycle = negativeCycle(cheapestEdges(supplies, layout, free), free.length + 1);
    if (cycle === undefined) return layout;
    const limits = cycle.map(({ supply, from }) => (supply >= 0 ? layout[supply][from] : (free[from] ?? Infinity)));
    const blocks = Math.min(...limits);
    for (const { supply, from, to } of cycle) {
      if (supply < 0) continue;
      layout[supply][from] -= blocks;
      layout[supply][to] += blocks;
      free[from] += blocks;
      free[to] -= blocks;
    }
    yield;
  }
}
