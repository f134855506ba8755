import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import { type LoadContext, Loader, type LoaderOptions } from "./loader.js";
import type { Sampler } from "./sampler.js";

/** One file's samples. An array will do. */
export interface Samples<Sample> {
  readonly length: number;
  at(index: number): Sample | undefined;
}

export interface StreamOptions<Sample, Batch> extends LoaderOptions {
  /** The files' paths or names, in the order of the sampler's `size` list. */
  files: readonly string[];
  read(file: string, context: LoadContext): Samples<Sample> | Promise<Samples<Sample>>;
  /** Makes a batch, also from no samples. */
  collate(samples: Sample[]): Batch | Promise<Batch>;
}

/** A loader for a data set that does not fit in memory: it holds one file, and reads each once an epoch. */
export function streamFiles<Sample, Batch>(
  sampler: Sampler,
  options: StreamOptions<Sample, Batch>,
  ...extra: never[]
): Loader<Batch> {
  checkNoMoreArguments("streamFiles(sampler, options)", extra);
  checkOptionNames("streamFiles", options, ["files", "read", "collate", "prefetch", "timeoutMs"]);
  const layout = sampler.files;
  if (options.files.length !== layout.sizes.length) {
    throw new RangeError(
      `streamFiles got ${options.files.length} files, but the sampler knows of ${layout.sizes.length}; ` +
        "give the sampler a `size` list with the number of samples in each file",
    );
  }
  let open: { file: number; samples: Samples<Sample> } | undefined;

  async function read(file: number, context: LoadContext): Promise<Samples<Sample>> {
    const name = options.files[file]!;
    try {
      const samples = await options.read(name, context);
      if (samples.length === layout.sizes[file]) return samples;
      throw new Error(`it holds ${samples.length} samples, but the sampler was told ${layout.sizes[file]}`);
    } catch (cause) {
      throw new Error(`cannot stream ${name}: ${messageOf(cause)}`, { cause });
    }
  }

  async function load(indices: number[], context: LoadContext): Promise<Batch> {
    const picked: Sample[] = [];
    for (const index of indices) {
      context.signal.throwIfAborted();
      const file = layout.fileOf(index);
      if (open?.file !== file) {
        open = undefined; // Lets the old file be freed while the next is read.
        open = { file, samples: await read(file, context) };
      }
      picked.push(open.samples.at(index - layout.startOf(file))!);
    }
    return options.collate(picked);
  }

  // Batches take turns, or those loaded ahead would each open a file. A new loop does not queue behind an abandoned one.
  let last: { signal: AbortSignal; batch: Promise<Batch> } | undefined;
  return new Loader(
    sampler,
    (indices, context) => {
      const turn = last?.signal === context.signal ? last.batch : Promise.resolve();
      last = { signal: context.signal, batch: turn.then(() => load(indices, context)) };
      return last.batch;
    },
    { prefetch: options.prefetch, timeoutMs: options.timeoutMs },
  );
}
