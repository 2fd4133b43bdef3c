import type { Held } from "@podwire/shared/contracts/leases";
import { isSame } from "../../../api/parse.ts";
import type { NodeIpam } from "../../ipam/index.ts";
import type { Link } from "./compile/subjects.ts";

/** The veths that the plugin has made. */
export class Links {
  readonly ipam: NodeIpam;
  #links: Link[] = [];
  #held: Held | undefined;

  constructor(ipam: NodeIpam) {
    this.ipam = ipam;
  }

  /**
   * Tells the plugin which namespaces start isolated, and lists the links, under one lock: so each pod is either listed
   * or isolated. It gives the same array until a link changes.
   */
  async exchange(held: Held | undefined): Promise<Link[]> {
    if (!this.ipam.hasChanged && isSame(held, this.#held)) return this.#links;
    return this.ipam.locked((attachments, transaction) => {
      const leases = transaction.readLeases();
      if (leases && !isSame(leases.held, held)) transaction.writeLeases({ ...leases, held });
      const links = attachments.map(({ key, addresses, details }) => ({ name: key, addresses, owner: details.pod }));
      // A link keeps its identity, so that what was compiled for it is used again.
      const known = new Map(this.#links.map((link) => [link.name, link]));
      const kept = links.map((link) => [known.get(link.name)].find((each) => isSame(each, link)) ?? link);
      if (!isSame(links, this.#links)) this.#links = kept;
      this.#held = held;
      return this.#links;
    });
  }
}
