// Pseudo-terminals for Python workers. Handing them the user's own terminal would hide their output from the agent,
// which needs it for the summary of a failure, for --hang-timeout, and to keep the ranks' lines apart.
import { closeSync, constants, existsSync, openSync } from "node:fs";
import { execa, execaSync } from "execa";
import { orNothing } from "../../common/errors.js";
import type { TerminalSize } from "../logs/console-sink.js";
import { DESCRIPTORS_TO_START, requireDescriptors } from "./descriptors.js";
import type { Pipe } from "./pipes.js";

// Node can open /dev/ptmx but cannot unlock it. Where there is a Python worker, there is a Python that can.
const UNLOCK = `import ctypes, fcntl, os, struct, sys, termios
count, rows, columns = map(int, sys.argv[1:])
libc = ctypes.CDLL(None)
libc.ptsname.restype = ctypes.c_char_p
for master in range(3, 3 + count):
    libc.grantpt(master)
    libc.unlockpt(master)
    path = libc.ptsname(master).decode()
    slave = os.open(path, os.O_RDWR | os.O_NOCTTY)
    modes = termios.tcgetattr(slave)
    modes[1] &= ~termios.OPOST  # The user's terminal translates line ends, and once is enough.
    termios.tcsetattr(slave, termios.TCSANOW, modes)
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
    os.close(slave)
    print(path)`;

/** Preferred for that, since the workers' own may be a wrapper, or lie on a slow network disk. */
const SYSTEM_PYTHON = "/usr/bin/python3";
const READ_WRITE = constants.O_RDWR | constants.O_NOCTTY;
const HELPER = { reject: false, timeout: 10_000 } as const;

export class Terminal implements Pipe {
  #resizing = Promise.resolve();
  #isClosed = false;

  constructor(
    readonly readFd: number,
    /** The agent keeps this end open too, or Node would drop unread output when the worker hangs up. */
    readonly writeFd: number,
    private size: TerminalSize,
  ) {}

  /** Resolves once the worker can see the new size. */
  resize(size: TerminalSize): Promise<void> {
    const apply = async (): Promise<void> => {
      if (this.#isClosed || (size.rows === this.size.rows && size.columns === this.size.columns)) return;
      this.size = size;
      requireDescriptors(DESCRIPTORS_TO_START);
      // execa takes any descriptor, though its types list only the first ten.
      const stdio = [this.writeFd as 0, "ignore", "ignore"] as const;
      await execa("stty", ["rows", `${size.rows}`, "cols", `${size.columns}`], { ...HELPER, stdio, cleanup: false });
    };
    this.#resizing = this.#resizing.then(apply).catch(() => {});
    return this.#resizing;
  }

  /** The reading end is for its reader to close. */
  close(): void {
    this.#isClosed = true;
    closeSync(this.writeFd);
  }
}

export class TerminalSupply {
  #spares: Terminal[] = [];
  #isAvailable = true;

  constructor(
    private readonly python: string,
    private readonly batchSize: number,
  ) {}

  /** Undefined where the system gives none. A pipe must do then. */
  take(size: TerminalSize): Terminal | undefined {
    if (this.#spares.length === 0 && this.#isAvailable) this.#spares = this.#openBatch(size);
    this.#isAvailable = this.#spares.length > 0;
    const terminal = this.#spares.pop();
    void terminal?.resize(size);
    return terminal;
  }

  close(): void {
    for (const terminal of this.#spares.splice(0)) {
      terminal.close();
      closeSync(terminal.readFd);
    }
  }

  #openBatch(size: TerminalSize): Terminal[] {
    const open = (path: string, flags = 0): number | undefined => orNothing(() => openSync(path, READ_WRITE | flags));
    const masters = Array.from({ length: this.batchSize }).flatMap(() => open("/dev/ptmx", constants.O_NONBLOCK) ?? []);
    const python = process.platform === "linux" && existsSync(SYSTEM_PYTHON) ? SYSTEM_PYTHON : this.python;
    const args = ["-I", "-S", "-c", UNLOCK, ...[masters.length, size.rows, size.columns].map(String)];
    const stdio = ["ignore", "pipe", "ignore", ...(masters as 3[])] as const;
    const paths = (execaSync(python, args, { ...HELPER, stdio }).stdout ?? "").split("\n");
    return masters.flatMap((master, index) => {
      const slave = paths[index]?.startsWith("/dev/") ? open(paths[index]) : undefined;
      if (slave !== undefined) return new Terminal(master, slave, size);
      closeSync(master);
      return [];
    });
  }
}
