import { join } from "node:path";
import { freePort } from "../../support/ports.ts";
import type { Site } from "../site.ts";
import { homeFor, type Running, startDaemon } from "./daemon.ts";

export const VSFTPD = ["/usr/sbin/vsftpd"] as const;

/** Its one user is `anonymous`, as any other would need a change to the system's PAM files. */
export async function startVsftpd(site: Site): Promise<Running> {
  const home = await homeFor("vsftpd", site);
  const port = freePort();
  const file = join(home, "vsftpd.conf");
  await Deno.mkdir(join(home, "empty"));
  await Deno.writeTextFile(
    file,
    `listen=YES
listen_address=127.0.0.1
listen_port=${port}
secure_chroot_dir=${home}/empty
anonymous_enable=YES
anon_root=${site.files}
ssl_enable=YES
implicit_ssl=YES
allow_anon_ssl=YES
require_ssl_reuse=NO
ssl_ciphers=HIGH
rsa_cert_file=${site.certFile}
rsa_private_key_file=${site.keyFile}
`,
  );
  return await startDaemon("vsftpd", [VSFTPD[0], file], port, site);
}
