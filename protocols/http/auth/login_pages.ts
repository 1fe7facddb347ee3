import { createHash } from "node:crypto";

/** An HTML page, with the fields that it is sent under. */
export interface Page {
  readonly body: string;
  readonly headers: [name: string, value: string][];
}

const STYLE = `
:root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }
body { margin: 0; min-height: 90vh; display: grid; place-items: center }
main { width: min(21rem, 100vw - 2rem) }
h1 { font-size: 1.5rem; margin: 0 }
label { display: block; margin-top: 1rem }
input, button { box-sizing: border-box; width: 100%; padding: .6rem; font: inherit;
  border: 1px solid GrayText; border-radius: .4rem }
button { margin-top: 1.5rem; border: 0; background: #a3206c; color: white; cursor: pointer }
[role=alert] { padding: .6rem .8rem; border-left: 4px solid #d33; background: #d332 }
`;

/** An app's own page. It may not be framed, or a stranger's page could steer the clicks. */
export function appPage(body: string, policy: string = ""): Page {
  return {
    body,
    headers: [
      ["content-type", "text/html; charset=utf-8"],
      ["cache-control", "no-store"],
      ["content-security-policy", `${policy}frame-ancestors 'self'`],
      // Under `no-referrer` a browser would send the form with `Origin: null`.
      ["referrer-policy", "same-origin"],
    ],
  };
}

export interface LoginForm {
  readonly action: string;
  readonly realmName?: string;
  readonly returnTo?: string;
  readonly user?: string;
  readonly alert?: string;
}

export function loginPage({ action, realmName, returnTo, user = "", alert }: LoginForm): Page {
  return builtIn(
    "Log in",
    `${realmName ? `<p>${escape(realmName)}</p>` : ""}
${alert ? `<p role="alert">${escape(alert)}</p>` : ""}
<form method="post" action="${escape(action)}">
<input type="hidden" name="j_uri" value="${escape(returnTo ?? "")}">
<label>User name <input name="j_username" value="${escape(user)}" autocomplete="username"
  autocapitalize="none" spellcheck="false" required${user ? "" : " autofocus"}></label>
<label>Password <input name="j_password" type="password" autocomplete="current-password"
  required${user ? " autofocus" : ""}></label>
<button>Log in</button>
</form>`,
  );
}

export function logoutPage(): Page {
  return builtIn("Log out", `<form method="post"><button>Log out</button></form>`);
}

export function noticePage(title: string, text: string): Page {
  return builtIn(title, `<p role="alert">${escape(text)}</p>`);
}

export function pageResponse({ body, headers }: Page, status: number = 200): Response {
  return new Response(body, { status, headers });
}

export function seeOther(location: string): Response {
  return new Response(null, { status: 303, headers: { location, "cache-control": "no-store" } });
}

function builtIn(title: string, content: string): Page {
  const hash = createHash("sha256").update(STYLE).digest("base64");
  return appPage(
    `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}</style>
<main>
<h1>${title}</h1>
${content}
</main>
</html>
`,
    `default-src 'none'; style-src 'sha256-${hash}'; base-uri 'none'; `,
  );
}

function escape(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
