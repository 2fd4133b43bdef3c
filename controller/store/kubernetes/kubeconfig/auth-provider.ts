// auth-provider, which credential plugins have replaced. kubectl still has oidc, and dropped the others in 1.26.
import * as z from "zod/mini";
import type { User } from "./schema.ts";

type Provider = NonNullable<User["auth-provider"]>;

const claims = z.object({ exp: z.number() });

/** Gives the Authorization header. */
export function providerAuthorization(provider: Provider): () => Promise<string | undefined> {
  if (provider.name === "oidc") return async () => `Bearer ${idToken(provider)}`;
  let authorize: ReturnType<typeof libraryAuthorization> | undefined;
  return async () => {
    authorize ??= libraryAuthorization(provider);
    return (await authorize)();
  };
}

/**
 * The stored OIDC id-token, never refreshed. A refresh can spend the refresh token, which would log kubectl out unless
 * its file were rewritten.
 */
function idToken({ config }: Provider): string {
  const token = config?.["id-token"];
  if (typeof token === "string" && expiryOf(token) > Date.now()) return token;
  throw new Error(
    "the kubeconfig's oidc id-token is missing or has expired, and podwire does not renew it; run kubectl version, which does, or use kubelogin",
  );
}

function expiryOf(jwt: string): number {
  try {
    return claims.parse(JSON.parse(Buffer.from(jwt.split(".")[1] ?? "", "base64url").toString())).exp * 1000;
  } catch {
    // The API server is the judge of a token that tells no expiry.
    return Number.POSITIVE_INFINITY;
  }
}

async function libraryAuthorization(authProvider: Provider): Promise<() => Promise<string | undefined>> {
  const authenticators = [
    new (await import("@kubernetes/client-node/dist/azure_auth.js")).AzureAuth(),
    new (await import("@kubernetes/client-node/dist/gcp_auth.js")).GoogleCloudPlatformAuth(),
    new (await import("@kubernetes/client-node/dist/exec_auth.js")).ExecAuth(),
    new (await import("@kubernetes/client-node/dist/file_auth.js")).FileAuth(),
  ];
  const user = { name: "user", authProvider };
  const authenticator = authenticators.find((each) => each.isAuthProvider(user));
  if (!authenticator) {
    throw new Error(
      `the kubeconfig's auth-provider ${JSON.stringify(authProvider.name)} is unknown; use an exec plugin`,
    );
  }
  return async () => {
    const headers: { Authorization?: string } = {};
    await authenticator.applyAuthentication(user, { headers });
    return headers.Authorization;
  };
}
