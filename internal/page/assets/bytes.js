// Names and values are bytes. Here they are strings with one character a byte,
// which compare and slice as the index does.

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

const hex = (character, digits) => character.codePointAt(0).toString(16).padStart(digits, "0");

export const fromText = (text) => Array.from(encoder.encode(text), (byte) => String.fromCharCode(byte)).join("");

// fromJSON reads a field that comes either as text or, with _base64, as bytes.
export function fromJSON(object, field) {
  const base64 = object[`${field}_base64`];
  return base64 ? atob(base64) : fromText(object[field] ?? "");
}

export const toURL = (bytes) => bytes.replace(/[^\w.~/-]/g, (byte) => `%${hex(byte, 2)}`);

export const fromURL = (text) => fromText(text).replace(/%([\da-f]{2})/gi, (_, digits) => String.fromCharCode(parseInt(digits, 16)));

// toText spells out what cannot be seen, or would reorder the text around it.
export function toText(bytes) {
  const escape = (character) => (character <= "\xff" ? `\\x${hex(character, 2)}` : `\\u${hex(character, 4)}`);
  let text;
  try {
    text = decoder.decode(Uint8Array.from(bytes, (byte) => byte.charCodeAt(0)));
  } catch {
    text = bytes.replace(/[\x80-\xff]/g, escape);
  }
  return text.replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu, escape);
}

// folderOf returns a name up to its last slash.
export const folderOf = (name) => name.slice(0, name.lastIndexOf("/") + 1);
