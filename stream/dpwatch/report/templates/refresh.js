// Changes only what differs, so that selected text, the keyboard's place and the scroll position survive.
const PAUSE = 5000, PATIENCE = 20000;

function patch(old, fresh) {
  if (old.nodeName === "DETAILS") fresh.open = old.open;
  if (!old.cloneNode().isEqualNode(fresh.cloneNode())) return old.replaceWith(fresh);
  const olds = [...old.childNodes], news = [...fresh.childNodes];
  news.forEach((child, index) => (olds[index] ? patch(olds[index], child) : old.append(child)));
  olds.slice(news.length).forEach((child) => child.remove());
}

async function refresh() {
  const lost = document.getElementById("lost");
  try {
    const answer = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE) });
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    const focused = document.activeElement;
    patch(document.getElementById("content"), fresh.getElementById("content"));
    // A link whose row has moved is a new element.
    if (!focused.isConnected) [...document.links].find((link) => link.href === focused.href)?.focus({ preventScroll: true });
    document.title = fresh.title;
    lost.hidden = true;
  } catch {
    document.title = "not answering · dpwatch";
    lost.hidden = false;
  }
  setTimeout(refresh, PAUSE);
}

setTimeout(refresh, PAUSE);
