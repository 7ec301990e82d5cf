"use strict";
const form = document.getElementById("review");
form.token.value = sessionStorage.getItem("token") ?? "";
form.addEventListener("submit", async (submission) => {
  submission.preventDefault();
  const response = await fetch(`/review/${encodeURIComponent(form.dataset.event)}`, {
    method: "POST",
    headers: { "Content-Type": "application/json", Authorization: `Bearer ${form.token.value}` },
    body: JSON.stringify({ verdict: submission.submitter.value }),
  });
  if (response.ok) {
    sessionStorage.setItem("token", form.token.value);
    location.reload();
  } else {
    form.querySelector("output").textContent = (await response.json()).detail;
  }
});
