// Writes an OCI image layout as one tar file: https://github.com/opencontainers/image-spec/blob/main/image-layout.md
import { randomUUID } from "node:crypto";
import { mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import type { Architecture } from "./architectures.ts";
import { sha256 } from "./digest.ts";
import { type Entry, entriesIn, file, gzip, tar } from "./tar.ts";

const INDEX = "application/vnd.oci.image.index.v1+json";
const MANIFEST = "application/vnd.oci.image.manifest.v1+json";
const CONFIG = "application/vnd.oci.image.config.v1+json";
const LAYER = "application/vnd.oci.image.layer.v1.tar+gzip";

/** The image for one architecture. */
export interface Image {
  architecture: Architecture;
  /** The directory that becomes its only layer. */
  root: string;
  config: { Env: string[]; Entrypoint?: string[]; Cmd?: string[]; Labels?: Record<string, string> };
}

interface Blob {
  descriptor: { mediaType: string; digest: string; size: number };
  content: Buffer;
}

const blob = (mediaType: string, content: Buffer): Blob => ({
  descriptor: { mediaType, digest: `sha256:${sha256(content)}`, size: content.length },
  content,
});
const jsonBlob = (mediaType: string, value: object): Blob => blob(mediaType, Buffer.from(JSON.stringify(value)));
const pathOf = ({ descriptor }: Blob): string => `blobs/${descriptor.digest.replace(":", "/")}`;

/** Writes the images under one name, whole or not at all, and gives the digest of their index. */
export async function writeArchive(name: string, images: Image[], output: string): Promise<string> {
  const encoded = await Promise.all(images.map(encode));
  const manifests = encoded.map(({ manifest, platform }) => ({ ...manifest.descriptor, platform }));
  const index = jsonBlob(INDEX, { schemaVersion: 2, mediaType: INDEX, manifests });
  const annotations = { "io.containerd.image.name": name, "org.opencontainers.image.ref.name": name };
  const layout = { schemaVersion: 2, mediaType: INDEX, manifests: [{ ...index.descriptor, annotations }] };
  // Docker without containerd's image store reads only this list, where a name can have one architecture.
  const legacy = encoded
    .slice(0, 1)
    .map(({ config, layer }) => ({ Config: pathOf(config), RepoTags: [name], Layers: [pathOf(layer)] }));
  const blobs = [index, ...encoded.flatMap(({ manifest, config, layer }) => [manifest, config, layer])];
  const entries: Entry[] = [
    file("oci-layout", JSON.stringify({ imageLayoutVersion: "1.0.0" })),
    file("index.json", JSON.stringify(layout)),
    file("manifest.json", JSON.stringify(legacy)),
    { type: "directory", name: "blobs/" },
    { type: "directory", name: "blobs/sha256/" },
    ...blobs.map((each) => file(pathOf(each), each.content)),
  ];
  writeWhole(output, await tar(entries));
  return index.descriptor.digest;
}

interface Encoded extends Record<"layer" | "config" | "manifest", Blob> {
  platform: { architecture: Architecture; os: string };
}

async function encode(image: Image): Promise<Encoded> {
  const files = await tar(entriesIn(image.root));
  const layer = blob(LAYER, await gzip(files));
  const platform = { architecture: image.architecture, os: "linux" };
  const created = "1970-01-01T00:00:00Z";
  const config = jsonBlob(CONFIG, {
    created,
    ...platform,
    config: image.config,
    rootfs: { type: "layers", diff_ids: [`sha256:${sha256(files)}`] },
    history: [{ created }],
  });
  const manifest = { schemaVersion: 2, mediaType: MANIFEST, config: config.descriptor, layers: [layer.descriptor] };
  return { platform, layer, config, manifest: jsonBlob(MANIFEST, manifest) };
}

function writeWhole(path: string, content: Buffer): void {
  const partial = `${path}.${randomUUID()}.tmp`;
  mkdirSync(dirname(path), { recursive: true });
  try {
    writeFileSync(partial, content);
    renameSync(partial, path);
  } finally {
    rmSync(partial, { force: true });
  }
}
