#!/usr/bin/env node
import { readFileSync } from "node:fs";
import yargs from "yargs";
import { messageOf } from "../../common/errors.js";
import { packageFile } from "../../package-file.js";
import { showInvisible } from "../logs/agent-log.js";
import { doctorCommand } from "./doctor/command.js";
import { drainCommand, readmitCommand } from "./drain.js";
import { serveCommand } from "./serve.js";
import { stacksCommand } from "./stacks.js";
import { statusCommand } from "./status/command.js";

const { version } = JSON.parse(readFileSync(packageFile("package.json"), "utf8"));

try {
  await yargs(process.argv.slice(2))
    .scriptName("tsrunctl")
    .command(statusCommand)
    .command(stacksCommand)
    .command(drainCommand)
    .command(readmitCommand)
    .command(doctorCommand)
    .command(serveCommand)
    .demandCommand(1, "name a command")
    .recommendCommands()
    .strict()
    .parserConfiguration({ "duplicate-arguments-array": false })
    .locale("en")
    .version(version)
    .alias("help", "h")
    .wrap(Math.min(process.stdout.columns || 100, 120))
    .fail((message, error) => {
      // yargs passes a message only for a mistake on the command line.
      if (!message) throw error;
      process.exitCode = 2;
      throw new Error(`${message}\nSee tsrunctl --help.`);
    })
    .parseAsync();
} catch (error) {
  process.stderr.write(`tsrunctl: ${showInvisible(messageOf(error))}\n`);
  process.exitCode ||= 1;
}
