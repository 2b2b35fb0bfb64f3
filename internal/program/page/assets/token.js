// The token of the API, which reads need in a private network. `skipgraph status` prints a link that has it.

const mark = "#token=";
const key = "token";

let token = "";

// The token leaves the address, which people copy and share. It stays with this tab alone, since
// another program may have the port tomorrow.
function take() {
  if (location.hash.startsWith(mark)) {
    token = decodeURIComponent(location.hash.slice(mark.length));
    history.replaceState(null, "", location.pathname);
  }
  try {
    token ||= sessionStorage.getItem(key) ?? "";
    sessionStorage.setItem(key, token);
  } catch {
    // A browser that forbids storage needs the link again after a reload.
  }
}

take();
// This comes before the other modules' listeners, which would take the token for a prefix.
window.addEventListener("hashchange", take);

/** @returns {Record<string, string>} */
export const authorization = () => (token ? { Authorization: `Bearer ${token}` } : {});
