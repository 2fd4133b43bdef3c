import { Command } from "commander";
import { VERSION } from "../api/version.ts";
import { completionCommand, versionCommand } from "./about.ts";
import { attachCommand, detachCommand } from "./attach/command.ts";
import { demoCommand } from "./demo/command.ts";
import { doctorCommand } from "./doctor/command.ts";
import { explainCommand } from "./explain/command.ts";
import { flowsCommand } from "./flows/command.ts";
import { ipCommand } from "./ip/command.ts";
import { migrateCommand } from "./migrate/command.ts";
import { applyCommand, deleteCommand, getCommand } from "./objects/command.ts";
import { printable } from "./output/index.ts";
import { planCommand } from "./plan/command.ts";
import { reportCommand } from "./report/command.ts";
import { agentCommand, cleanupCommand, controllerCommand } from "./roles.ts";
import { statusCommand } from "./status/command.ts";
import { whoisCommand } from "./whois/command.ts";

/** The commands, in the order of the help. A command with heavy code loads it only when it is run. */
const COMMANDS = [
  controllerCommand,
  agentCommand,
  demoCommand,
  statusCommand,
  whoisCommand,
  doctorCommand,
  explainCommand,
  flowsCommand,
  reportCommand,
  migrateCommand,
  ipCommand,
  planCommand,
  applyCommand,
  getCommand,
  deleteCommand,
  attachCommand,
  detachCommand,
  cleanupCommand,
  versionCommand,
  completionCommand,
];

export function createProgram(): Command {
  const program = new Command("podwire")
    .description("A pod network and IPAM for Kubernetes. With CNI_COMMAND set, this executable is the CNI plugin.")
    .version(VERSION)
    .addHelpText("after", "\nExample:\n  podwire demo");
  for (const command of COMMANDS) program.addCommand(command());
  throwInsteadOfExiting(program);
  return program;
}

export function errorLine(message: string): string {
  return `podwire: ${printable(
    message
      .trim()
      .split("\n")
      .map((line) => line.trim())
      .join(" "),
  )}\n`;
}

function throwInsteadOfExiting(command: Command): void {
  command
    .exitOverride()
    .configureOutput({ outputError: (text, write) => write(errorLine(text.replace(/^error: /, ""))) });
  command.commands.forEach(throwInsteadOfExiting);
}
