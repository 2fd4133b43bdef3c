// How a user says which store to open.

export const STORE_FORMS = "kubernetes, dir:PATH or etcd:URL[,URL]";

export interface StoreOptions {
  apiServer?: string;
  /** In place of KUBECONFIG, and of its current context. */
  kubeconfig?: string;
  context?: string;
  /** Set by commands, which a person may be watching: a credential plugin may prompt, and has time to. */
  attended?: boolean;
  /** Paths of PEM files. */
  etcdCa?: string;
  etcdCert?: string;
  etcdKey?: string;
}

/** The origin of each URL in a list. */
export function etcdMembers(list: string): string[] {
  const members = list
    .trim()
    .split(/[\s,]+/)
    .map((text) => {
      const url = URL.parse(text);
      if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
      // The text may hold a password, so it is not quoted.
      throw new Error("each etcd member is a URL with only a host and a port; write etcd:https://192.0.2.1:2379");
    });
  if (new Set(members.map((member) => member.split(":")[0])).size === 1) return members;
  throw new Error("the etcd members mix http and https; use one for all");
}
