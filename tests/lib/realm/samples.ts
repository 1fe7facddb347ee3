export const PASSWORD = "correct horse";

/** Hashes of `PASSWORD` at low costs, from doveadm, htpasswd, openssl, argon2 and Python. */
export const SAMPLES = {
  "SHA": "{SHA}L55TUjtiq8FBorTWAZ0jy6g129A=",
  "SSHA": "{SSHA}B4W32dKBq8YLxk6CbHm2FBrs9qtR6XcI",
  "SHA256": "{SHA256}QQTTb42iwlQ0n4WDZ5Pr4CngyVcGOjTJHC6SAxh7VjE=",
  "SSHA256": "{SSHA256}yrLXzlDN087vnKniBawMAN6pg0OY1fbt1OQEiLER+WZHwcJX",
  "SHA512":
    "{SHA512}VraY3v7bWkNbY0r+MyC7rz/c2SC2xQOkRvx7endrKY1HnRumqLYXgI6wv1ec6aldZoNHvKtxSQhayTyyeZUZew==",
  "SSHA512":
    "{SSHA512}ySBUBDGQjHrFa88GI8gWcIaankastzzG00xzGqcFjYHOo9kdR75QW+9KYsF3f/Jx/0OGkiUksRgWqpJUlhEcbhz86s4=",
  "PBKDF2": "{PBKDF2}100$8PHy8/T19vf4+fr7/P3+/w==$tULmFJeLFIsc4iGIGi/aT1WqR+/NhQZA2IuUbl68hDg=",
  "PBKDF2 of Dovecot": "{PBKDF2}$1$GHyRNcdbym/Xp1Tj$100$8ab1ef6bedd8018dd14d76bf0b4125d61094043a",
  "PBKDF2 of OpenLDAP": "{PBKDF2}100$8PHy8/T19vf4.fr7/P3./w$Qp.DQxQZ/BQQdRRtUOsyY3qYEJs",
  "PBKDF2-SHA512":
    "{PBKDF2-SHA512}100$8PHy8/T19vf4.fr7/P3./w$Jok7.j.O/qg2OJWyC6IrIeEPSVGraEMtV5fPv8v5n0eFp3EdsnKuyczS4Edpxu2r19/alQHFahrLQ54Llp2rBQ",
  "SCRAM":
    "{SCRAM-SHA-256}4096,AYHy6zSB1KlVsHuNuE2LZg==,+s7F7GYLSnlN/RZpPbxUSdRbJRB86YsDIMgC4kISnvo=,i8OpvGBXKsu9jVP/B12qeGUSvCewuzo1QBKuhlNQ5vA=",
  "bcrypt": "$2y$04$KhtSaz9xpb6Rl8BteKCR4.2B1IdOnr.1whobbT80S.mjMprQQ/F/6",
  "sha256-crypt": "$5$rounds=1000$pepper$pZmbqWVdLQshKBgpIMUxecMX8KVP9LwMuTSE214DvQ3",
  "sha512-crypt":
    "$6$pepper$eAQtOs5x0BUdulxAzj/qxBsQ9HFx8qUdjHdmS5FKODGOE8BFTsJrCWsboofymbihUgXKFBAmtfkCIaLiwpYd11",
  "argon2id": "$argon2id$v=19$m=64,t=2,p=2$c29tZXNhbHQ$yo/Vkf3b04HMhVyO46+irv+0DPX1EnKctcaquTFv6B0",
  "argon2i": "$argon2i$v=19$m=32,t=1,p=1$c29tZXNhbHQ$qTP8J7TfpTN6HSX08sbGzogYrX3nL9aDfrY/VD//TKg",
};
