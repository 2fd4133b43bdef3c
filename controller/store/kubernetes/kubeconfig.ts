import { closeSync, openSync } from "node:fs";
import type { RequestOptions } from "node:https";
import { dirname, resolve } from "node:path";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import { messageOf, readText } from "@podwire/shared/system/text";
import { checkYamlSize } from "../../settings/yaml-size.ts";
import type { Credentials } from "./credentials.ts";

const LARGEST_FILE = 16 * 2 ** 20;

/** Merges kubeconfig files as kubectl does: the first to set a thing wins. */
export function fromKubeconfig(files: string[], apiServer: string | undefined, context?: string): Credentials {
  const parts = files.map(load);
  const config = new KubeConfig();
  config.loadFromOptions({
    clusters: parts.flatMap((part) => part.clusters),
    users: parts.flatMap((part) => part.users),
    contexts: parts.flatMap((part) => part.contexts),
    currentContext: context ?? parts.find((part) => part.currentContext)?.currentContext,
  });
  if (context !== undefined && !config.getContextObject(context)) {
    throw new Error(
      `${files.join(":")} has no context ${JSON.stringify(context)}; kubectl config get-contexts lists them`,
    );
  }
  const cluster = config.getCurrentCluster();
  if (!cluster) {
    throw new Error(`${files.join(":")} selects no cluster; choose one with kubectl config use-context`);
  }
  return {
    server: apiServer ?? cluster.server,
    namespace: config.getContextObject(config.currentContext)?.namespace || "kube-system",
    async requestOptions() {
      const options: RequestOptions = {};
      await config.applyToHTTPSOptions(options);
      // The library's own agent keeps no connection alive, so it serves only where a proxy needs it.
      return cluster.proxyUrl ? options : { ...options, agent: undefined };
    },
  };
}

function load(file: string): KubeConfig {
  const config = new KubeConfig();
  const fd = openSync(file, "r");
  try {
    const text = readText(fd, LARGEST_FILE, "it");
    checkYamlSize(text);
    config.loadFromString(text);
  } catch (error) {
    // Later lines of the message quote the file, which holds secrets.
    throw new Error(
      `${file} is not a kubeconfig: ${messageOf(error).split("\n")[0]}; check it with kubectl config view`,
    );
  } finally {
    closeSync(fd);
  }
  config.makePathsAbsolute(dirname(resolve(file)));
  return config;
}
