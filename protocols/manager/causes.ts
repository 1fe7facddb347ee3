import type { EventRecord, Finding } from "./api_types.ts";

type Cause = Pick<Finding, "text" | "advice">;

/** By the reason that an event gives. The first that fits counts. */
const CAUSES: readonly (readonly [reason: RegExp, what: string, advice: string])[] = [
  [
    /in blocked-networks/,
    "the address is in blocked-networks",
    "Take it off that list if it should be let in.",
  ],
  [
    /not in allowed-networks/,
    "the address is outside allowed-networks",
    "Add its network to that list if it should be let in.",
  ],
  [
    /over max-connections-per-ip/,
    "the address had too many connections open",
    "If many people share it, raise max-connections-per-ip. Behind a proxy, set proxy-protocol-from.",
  ],
  [/over max-connections/, "the listener was full", "Raise max-connections."],
  [
    /over rate-limit/,
    "the address connected too often",
    "Look for a client that reconnects in a loop, or raise rate-limit.",
  ],
  [
    /wrong password/,
    "the password was wrong",
    'Look for a device that keeps an old password, or set a new one with "gumdrop passwd".',
  ],
  [
    /unknown user|no such user|no realm knows/,
    "there is no user of that name",
    "Check its spelling, and whether the realm's names have a domain.",
  ],
  [
    /outside TLS/,
    "the client tried to log in without encryption",
    "Turn on TLS or STARTTLS in the client.",
  ],
  [
    /mechanism is not offered/,
    "the client chose a way to log in that is not offered",
    "Set the client to one of the listener's mechanisms, or to a normal password.",
  ],
  [/cancelled by the client/, "the client gave up half way", "The client's own log may say why."],
];

/** Why an event's client was refused, in plain words. */
export function causeOf(event: EventRecord): Cause {
  const [, what, advice] = CAUSES.find(([pattern]) => pattern.test(event.reason ?? "")) ??
    [undefined, ...generalCause(event)];
  const refused = event.type === "CONNECTION_REJECTED" ? "A connection" : "A login";
  return { text: `${refused} to ${event.service} was refused because ${what}.`, advice };
}

function generalCause(event: EventRecord): [what: string, advice: string] {
  const { type, category, reason = "no reason was given" } = event;
  if (type === "AUTH_LOCKED") {
    return ["too many had failed before it", "Mend the cause of those failures, then unlock."];
  }
  if (category === "TLS_ERROR") {
    return [
      `the TLS handshake failed (${reason})`,
      "Check that the client trusts the certificate, and uses the right port for TLS or STARTTLS.",
    ];
  }
  if (type === "CONNECTION_REJECTED") {
    return [`of a rule of the listener (${reason})`, '"gumdrop check" shows the rules in force.'];
  }
  if (category === "AUTHORIZATION_DENIED") {
    return [
      `the user is not permitted (${reason})`,
      "The credentials were right. Grant the role or right in the realm, if it is meant.",
    ];
  }
  return [
    `the credentials could not be confirmed (${reason})`,
    "If other users are refused too, see whether the realm is up: /readyz shows that.",
  ];
}
