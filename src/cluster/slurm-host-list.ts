const MAX_HOSTS = 1_000_000;

/** Expands Slurm's notation, such as `n[08-10,12],gpu[1-2]-ib`, in the order that Slurm does. */
export function expandHostList(list: string): string[] {
  const invalid = (cause: string): Error => new Error(`invalid Slurm host list ${JSON.stringify(list)}: ${cause}`);
  const hosts: string[] = [];
  let names = [""];
  // Each token is a bracketed group, a run of name characters, or one other character.
  for (const [token, ranges, text] of `${list},`.matchAll(/\[([^[\]]*)\]|([\w.-]+)|./gs)) {
    if (/^[,\s]$/.test(token)) {
      for (const name of names) if (name !== "") hosts.push(name);
      names = [""];
      continue;
    }
    if (ranges === undefined && text === undefined) throw invalid(`unexpected ${JSON.stringify(token)}`);
    const room = (MAX_HOSTS - hosts.length) / names.length;
    const endings = text === undefined ? expandRanges(ranges!, room, invalid) : [text];
    names = names.flatMap((name) => endings.map((ending) => name + ending));
  }
  if (hosts.length === 0) throw invalid("it names no host");
  return hosts;
}

function expandRanges(ranges: string, room: number, invalid: (cause: string) => Error): string[] {
  const numbers: string[] = [];
  for (const range of ranges.split(",")) {
    const [, first, last = first] = /^(\d{1,15})(?:-(\d{1,15}))?$/.exec(range) ?? [];
    const count = Number(last) - Number(first) + 1;
    if (first === undefined || count < 1) throw invalid(`${JSON.stringify(range)} is not a number or a rising range`);
    if (numbers.length + count > room) throw invalid(`it names more than ${MAX_HOSTS} hosts`);
    for (let index = 0; index < count; index++) numbers.push(`${Number(first) + index}`.padStart(first.length, "0"));
  }
  return numbers;
}
