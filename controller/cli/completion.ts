// Completion scripts, made from the commands' own definitions. They run no podwire, so they answer at once.

import type { Command, Option } from "commander";

interface Level {
  /** The commands' names that lead to it, such as ["ip", "merge"]. */
  path: string[];
  /** Its subcommands, or its argument's choices. */
  words: string[];
  options: Option[];
}

export const SHELLS = {
  bash,
  zsh: (program: Command): string[] => [
    "autoload -U +X compinit bashcompinit",
    "(( $+functions[compdef] )) || compinit",
    "bashcompinit",
    ...bash(program),
  ],
  fish,
};

function levelsOf(command: Command, path: string[] = []): Level[] {
  const choices = command.registeredArguments.flatMap(({ argChoices = [] }) => argChoices);
  const words = [...command.commands.map((each) => each.name()), ...choices];
  const own = { path, words, options: command.createHelp().visibleOptions(command) };
  return [own, ...command.commands.flatMap((each) => levelsOf(each, [...path, each.name()]))];
}

const flagsOf = ({ short, long }: Option): string[] => [short ?? [], long ?? []].flat();

function bash(program: Command): string[] {
  const levels = levelsOf(program);
  const keyOf = (path: string[]): string => path.map((name) => `/${name}`).join("");
  const cases = levels.flatMap(({ path, words, options }) => [
    ...options
      .filter(({ required }) => required)
      .map((option) => {
        const patterns = flagsOf(option).map((flag) => `"${keyOf(path)} ${flag}"`);
        return `    ${patterns.join("|")}) offered="${option.argChoices?.join(" ") ?? ""}" ;;`;
      }),
    `    "${keyOf(path)} "*) offered="${[...words, ...options.flatMap(({ long }) => long ?? [])].join(" ")}" ;;`,
  ]);
  const known = levels.slice(1).map(({ path }) => keyOf(path));
  return `_podwire() {
  local level="" word offered
  for word in "\${COMP_WORDS[@]:1:$((COMP_CWORD-1))}"; do
    case "$level/$word" in ${known.join("|")}) level="$level/$word" ;; esac
  done
  case "$level \${COMP_WORDS[COMP_CWORD-1]}" in
${cases.join("\n")}
  esac
  COMPREPLY=($(compgen -W "$offered" -- "\${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _podwire podwire kubectl-podwire`.split("\n");
}

function fish(program: Command): string[] {
  return levelsOf(program).flatMap(({ path, words, options }) => {
    const seen = path.map((name) => `__fish_seen_subcommand_from ${name}`);
    const head = (...more: string[]): string =>
      `complete -c podwire -n '${[...seen, ...more].join("; and ") || "__fish_use_subcommand"}'`;
    const list = words.join(" ");
    return [
      ...(list ? [`${head(`not __fish_seen_subcommand_from ${list}`)} -f -a '${list}'`] : []),
      ...options.map(({ short, long = "", required, argChoices }) => {
        const value = argChoices ? ` -x -a '${argChoices.join(" ")}'` : required ? " -r" : "";
        return `${head()} -l ${long.slice(2)}${short ? ` -s ${short.slice(1)}` : ""}${value}`;
      }),
    ];
  });
}
