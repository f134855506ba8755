interface Edge {
  to: Vertex;
  room: number;
  back: Edge;
}

/** A vertex of a flow network. */
export class Vertex {
  readonly edges: Edge[] = [];

  connect(to: Vertex, capacity: number): void {
    const edge = { to, room: capacity } as Edge;
    edge.back = { to: this, room: 0, back: edge };
    this.edges.push(edge);
    to.edges.push(edge.back);
  }
}

/** How many steps from `sink` each vertex is that can still send it something. */
function distancesTo(sink: Vertex): Map<Vertex, number> {
  const distances = new Map([[sink, 0]]);
  for (const [vertex, distance] of distances) {
    for (const { to, back } of vertex.edges) if (back.room > 0 && !distances.has(to)) distances.set(to, distance + 1);
  }
  return distances;
}

/** Fills every shortest path. */
function saturate(source: Vertex, sink: Vertex, distances: Map<Vertex, number>): void {
  const untried = new Map<Vertex, Edge[]>();
  for (const [vertex, distance] of distances) {
    const onward = vertex.edges.filter(({ to, room }) => room > 0 && distances.get(to) === distance - 1);
    untried.set(vertex, onward);
  }
  const path: Edge[] = [];
  while (untried.get(source)!.length > 0) {
    const vertex = path.at(-1)?.to ?? source;
    const edge = untried.get(vertex)!.at(-1);
    if (vertex === sink) {
      const flow = path.reduce((least, { room }) => Math.min(least, room), Number.POSITIVE_INFINITY);
      for (const used of path.splice(0)) [used.room, used.back.room] = [used.room - flow, used.back.room + flow];
    } else if (!edge) untried.get(path.pop()!.back.to)!.pop();
    else if (edge.room === 0) untried.get(vertex)!.pop();
    else path.push(edge);
  }
}

/** The vertices on the sink's side of the cheapest cut, and of those cuts the one nearest to the sink (Dinitz's method). */
export function sinkSide(source: Vertex, sink: Vertex): Set<Vertex> {
  for (;;) {
    const distances = distancesTo(sink);
    if (!distances.has(source)) return new Set(distances.keys());
    saturate(source, sink, distances);
  }
}
