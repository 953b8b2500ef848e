// The button is made here, so that a browser without scripts shows none that does nothing.
addEventListener("DOMContentLoaded", () => {
  for (const field of document.querySelectorAll("[data-copy]")) {
    const button = document.createElement("button");
    button.type = "button";
    button.className = "copy";
    button.textContent = "Copy";
    button.setAttribute("aria-live", "polite");
    button.addEventListener("click", async () => {
      button.textContent = (await copy(field)) ? "Copied" : "Press Ctrl+C";
      setTimeout(() => (button.textContent = "Copy"), 3000);
    });
    field.after(button);
  }

  async function copy(field) {
    try {
      await navigator.clipboard.writeText(field.value);
      return true;
    } catch {
      // Only HTTPS and localhost have the clipboard API.
      field.select();
      return document.execCommand("copy");
    }
  }
});
