// Replaces the page's content in place, so that a search being typed and the scroll position survive.
const PAUSE = 5000, PATIENCE = 20000;

async function refresh() {
  const lost = document.getElementById("lost");
  try {
    const answer = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE) });
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    const content = fresh.getElementById("content");
    if (!content) throw new Error("not a page of dpwatch");
    // Text that is being copied stays put, unless there is news.
    if (getSelection().isCollapsed || fresh.title !== document.title) {
      document.getElementById("content").replaceWith(content);
    }
    document.title = fresh.title;
    lost.hidden = true;
  } catch {
    document.title = "not answering · dpwatch";
    lost.hidden = false;
  }
  setTimeout(refresh, PAUSE);
}

setTimeout(refresh, PAUSE);
